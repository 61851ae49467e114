"""EXIT charts: how much a detector and the decoder each add to what the other tells them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.link import Link
from nafdm_torch.receivers.adapter import Adapter, prepare
from nafdm_torch.receivers.stage import stages_of
from nafdm_torch.state import evaluating
from nafdm_torch.streams import Stream, generator_for, network_seed

# Standard deviations of the priors. Their information goes from 0 to 1 in about even steps.
SPREADS = (0, 0.8, 1.15, 1.5, 1.8, 2.05, 2.35, 2.7, 3.15, 3.5, 3.9, 4.5, 5.5, 10)
BINS = 64
DECODER = "decoder"


@torch.no_grad()
def exit_chart(
    link: Link,
    detectors: Mapping[str, nn.Module],
    snr_db: Sequence[float] | float,
    frames: int = 2048,
    seed: int = 0,
) -> list[dict[str, Any]]:
    """Rows of ``detector``, ``snr_db``, ``prior`` and ``extrinsic``, the last two in bits a bit.

    Each detector is given Gaussian priors on the same ``frames``, and its logits less the prior are
    its extrinsic ones. One that takes no prior is left out. The link's code, if it has one, adds
    the rows of ``"decoder"``. A codeword whose parity holds is then taken as known.
    """
    points, plain = checks.numbers("snr_db", snr_db), link.with_code(None)
    frames, seed = checks.whole_number("frames", frames, 1), checks.seed(seed)
    rows = []
    for name, adapter in _taking_priors(link, detectors, seed).items():
        for snr in points:
            with evaluating(adapter.module, network_seed(Stream.ANALYSIS, seed)), evaluating(link):
                curve = _detector_curve(plain, adapter, snr, frames, seed)
            rows += [{"detector": name, "snr_db": snr, **point} for point in curve]
    if link.code is not None:
        generator = generator_for(Stream.ANALYSIS, seed, 6)
        shape = max(1, frames // link.frames_per_codeword), link.code.info_bits
        bits = link.code.encode(torch.randint(2, shape, generator=generator, dtype=torch.int8))
        for spread in sorted({*SPREADS, *torch.arange(1, 5, 0.125).tolist()}):
            found = link.code.decode_soft(_priors(bits, spread, generator))
            own = torch.where(found.valid[:, None, None], 1e3 * found.logits, found.extrinsic)
            rows.append({"detector": DECODER, "snr_db": None, **_point(spread, own, bits)})
    return rows


def _taking_priors(link: Link, detectors: Mapping[str, nn.Module], seed: int) -> dict[str, Adapter]:
    found = {}
    for name, detector in detectors.items():
        prepare(name, detector, link, seed)
        passes = any(stage.role == "passes" for stage in stages_of(detector))
        if (adapter := Adapter(detector)).takes_prior and not passes:
            found[name] = adapter
    if not found:
        raise InputError(
            "an EXIT chart needs a detector that takes a prior and makes no passes of its own, "
            "such as mmse, unfolded_ep or a network with the argument prior"
        )
    if others := [name for name in detectors if name not in found]:
        no_effect("the EXIT chart", f"on {', '.join(others)}, which cannot be given a prior")
    return found


def _detector_curve(
    link: Link, adapter: Adapter, snr_db: float, count: int, seed: int
) -> list[dict[str, float]]:
    generator, step = generator_for(Stream.ANALYSIS, seed, 5), max(1, 2**20 // link.tap_values)
    bits, answers = [], []
    for start in range(0, count, step):
        frames = link(min(step, count - start), snr_db, generator)
        priors = [_priors(frames.bits, spread, generator) for spread in SPREADS]
        found = [adapter.receive(link, frames, prior=prior).logits - prior for prior in priors]
        bits.append(frames.bits)
        answers.append(torch.stack(found))
    sent, own = torch.cat(bits), torch.cat(answers, 1)
    return [_point(spread, logits, sent) for spread, logits in zip(SPREADS, own, strict=True)]


def _priors(bits: Tensor, spread: float, generator: torch.Generator) -> Tensor:
    noise = torch.randn(bits.shape, generator=generator).to(bits.device)
    return spread**2 * (bits - 0.5) + spread * noise


def _point(spread: float, extrinsic: Tensor, bits: Tensor) -> dict[str, float]:
    noise = torch.linspace(-8, 8, 801, dtype=torch.float64)
    lost = torch.nn.functional.softplus(-spread * (spread / 2 + noise)) / math.log(2)
    prior = 1 - float(lost @ (-noise.square() / 2).softmax(0))
    return {"prior": round(prior, 9) + 0.0, "extrinsic": information(extrinsic, bits)}


def information(logits: Tensor, bits: Tensor) -> float:
    """Between bits and their logits, from the errors among logits of like size, at any scale."""
    sizes, wrong = logits.abs().flatten().cpu(), ((logits > 0) != bits).flatten().cpu()
    # Equal sizes keep their order, which says nothing of the errors.
    groups = wrong[sizes.argsort(stable=True)].double().tensor_split(min(BINS, len(wrong)))
    rates = torch.stack([group.mean() for group in groups])
    return 1 - float((torch.special.entr(rates) + torch.special.entr(1 - rates)).mean()) / math.log(
        2
    )
