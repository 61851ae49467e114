"""Learn the chirp rates through the channel, jointly with the receiver, in a plain torch loop.

It starts from almost no chirp, which is close to SEFDM: python examples/learn_chirps.py [steps]
"""

import sys

import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from nafdm_torch import NAFDM, QAM, Link, UnfoldedPIC
from nafdm_torch.simulation import StopRule, simulate
from nafdm_torch.streams import Stream, generator_for

SNR_DB = 16.0


def report(when: str, link: Link, detector: UnfoldedPIC) -> None:
    (tally,) = simulate(link, {"pic": detector}, [SNR_DB], StopRule(None, 50_000)).values()
    ber, waveform = tally.bit_errors / (tally.frames * link.frame_bits), link.waveform
    print(
        f"{when}: c1 = {waveform.value('c1'):.5f}, c2 = {waveform.value('c2'):.5f}, BER {ber:.2e}"
    )


def main(steps: int = 150) -> None:
    # Link and detector share one waveform, so the loss reaches the chirps through both.
    waveform, qam = NAFDM(32, alpha=0.85, c1=0.002, c2=0.0, learnable=["c1", "c2"]), QAM(4)
    link, detector = Link(waveform, qam), UnfoldedPIC(waveform, qam, iterations=6, redetect=0)
    receiver = [p for name, p in detector.named_parameters() if not name.startswith("waveform.")]
    groups = [{"params": receiver, "lr": 0.05}, {"params": waveform.parameters(), "lr": 1e-3}]
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    report("Before", link, detector)
    for step in range(steps):
        frames = link(256, SNR_DB - 4, generator_for(Stream.TRAINING, seed=0, index=step))
        loss = binary_cross_entropy_with_logits(
            detector(*frames.observation).logits, frames.bits.float()
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    report("After", link, detector)

    # The same receiver on the first chirps shows how much of the gain is the waveform's.
    with torch.no_grad():
        for parameter, start in zip(waveform.parameters(), (0.002, 0.0), strict=True):
            parameter.fill_(start)
    report("Trained receiver, first chirps", link, detector)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
