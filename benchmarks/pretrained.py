"""Whether ``pretrained`` is ever clearly worse than no weights."""

import itertools
import math
import warnings

import torch

import nafdm_torch as nt
from nafdm_torch.detectors.common.origin import origin_of
from nafdm_torch.streams import Stream, generator_for

# The beam search is not here, since its weights change no decision.
LEARNED = (nt.UnfoldedSoftID, nt.UnfoldedPIC, nt.UnfoldedEP, nt.UnfoldedVAMP, nt.WindowedEP)
WAVEFORMS = (nt.NAFDM, nt.SEFDM, nt.NOTFS, lambda *sizes: nt.Precoded(nt.NAFDM(*sizes)))
ORDERS, ALPHAS = (2, 4, 16, 64, 256), (0.6, 0.7, 0.78, 0.85, 0.9, 0.95, 1.0)
# Frames by the SNR for 4QAM, which moves with the order.
POINTS = {10: 200, 17: 600, 26: 1200}
# Clearly worse is this many times the errors, and this many standard errors of the paired gap.
FACTOR, STANDARD_ERRORS = 1.5, 3


@torch.no_grad()
def compare(link: nt.Link, shipped: nt.Detector, points: dict[int, int]) -> list[float]:
    """For each point where the gap is no chance: the shipped weights' errors over the untrained."""
    untrained, ratios = type(shipped)(link.waveform, link.constellation), []
    for snr, count in points.items():
        generator = generator_for(Stream.EVALUATION, 0, key=snr)
        frames = link(count, snr + link.constellation.snr_offset_db, generator)
        ours, theirs = (
            (detector(*frames.observation).bits != frames.bits).sum(-1).double()
            for detector in (shipped, untrained)
        )
        if (ours - theirs).sum().abs() > STANDARD_ERRORS * (ours - theirs).norm():
            ratios.append(ours.sum().item() / max(theirs.sum().item(), 1))
    return ratios


def main() -> None:
    warnings.simplefilter("ignore", nt.LinkMismatchWarning)
    print("| Detector | Links with weights | Clearly better | Clearly worse | Worst ratio |")
    print("| --- | --- | --- | --- | --- |")
    for cls in LEARNED:
        found = {}
        for waveform, order, alpha in itertools.product(WAVEFORMS, ORDERS, ALPHAS):
            link = nt.Link(waveform(32, alpha), nt.QAM(order))
            if cls is nt.WindowedEP and link.waveform.is_precoded:
                continue
            if origin_of(shipped := cls.pretrained(link.waveform, link.constellation)).file:
                found[link.title] = compare(link, shipped, POINTS)
        better = sum(min(ratios, default=1) < 1 / FACTOR for ratios in found.values())
        worse = [title for title, ratios in found.items() if max(ratios, default=1) > FACTOR]
        worst = max(itertools.chain(*found.values()), default=math.nan)
        print(
            f"| {cls.__name__} | {len(found)} | {better} | {worse or 0} | {worst:.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
