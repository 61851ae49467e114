"""Learn the chirp rates through the channel, jointly with the receiver, in a plain torch loop.

It starts from almost no chirp, which is close to SEFDM: python examples/learn_chirps.py [steps]
"""

import math
import sys

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from nafdm_torch import AWGN, NAFDM, QAM, Link, UnfoldedPIC
from nafdm_torch.simulation import StopRule, simulate
from nafdm_torch.streams import Stream, generator_for

START = {"c1": 0.004, "c2": 0.0}
TRAINING_NOISE_VAR, TEST_SNR_DB = 10**-1.1, 16.0


def batch_loss(link: Link, detector: UnfoldedPIC, generator: torch.Generator) -> Tensor:
    waveform = link.waveform
    bits = torch.randint(2, (256, link.frame_bits), generator=generator).float()
    faded, channel = link.channel(waveform.modulate(link.constellation.map(bits)), generator)
    # Noise that turns with the chirp is still white. Fixed noise would turn against the signal by
    # 2 pi n^2 for each unit of c1, and bury the gradient in its variance.
    chirp = torch.exp(2j * math.pi * waveform.c1 * torch.arange(waveform.num_subcarriers) ** 2)
    noise = AWGN()(torch.zeros_like(faded), TRAINING_NOISE_VAR, generator) * chirp.to(faded.dtype)
    return binary_cross_entropy_with_logits(
        detector(faded + noise, channel, TRAINING_NOISE_VAR).logits, bits
    )


def report(when: str, link: Link, detector: UnfoldedPIC) -> None:
    (tally,) = simulate(link, {"pic": detector}, [TEST_SNR_DB], StopRule(None, 30_000)).values()
    rates = ", ".join(f"{name} = {link.waveform.value(name):.4f}" for name in START)
    print(f"{when}: {rates}, BER {tally.bit_errors / (tally.frames * link.frame_bits):.2e}")


def main(steps: int = 200) -> None:
    # Link and detector share one waveform, so the loss reaches the chirps through both.
    waveform, qam = NAFDM(32, 0.85, START["c1"], START["c2"], learnable=list(START)), QAM(4)
    link, detector = Link(waveform, qam), UnfoldedPIC(waveform, qam, iterations=6, redetect=0)
    receiver = [p for name, p in detector.named_parameters() if not name.startswith("waveform.")]
    rates = ((receiver, 0.05), ([waveform.c1], 3e-3), ([waveform.c2], 1e-4))
    optimizer = torch.optim.Adam([{"params": group, "lr": rate} for group, rate in rates])
    report("Before", link, detector)
    for step in range(steps):
        optimizer.zero_grad()
        batch_loss(link, detector, generator_for(Stream.TRAINING, seed=0, index=step)).backward()
        optimizer.step()
    report("After", link, detector)

    # The same receiver on the first chirps shows how much of the gain is the waveform's.
    waveform.load_state_dict({name: torch.tensor(value) for name, value in START.items()})
    report("Trained receiver, first chirps", link, detector)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
