"""5G LDPC coding over several frames."""

import copy
import math
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.constellation import Constellation
from nafdm_torch.description import Described
from nafdm_torch.errors import InputError
from nafdm_torch.ldpc import (
    MAX_INFO_BITS,
    MAX_LOGIT,
    MIN_INFO_BITS,
    Construction,
    info_bit_choices,
    iterations_without_noise,
)
from nafdm_torch.transforms import as_written, needs_plain_torch

DEFAULT_LENGTH = 768
INTERLEAVERS = ("random", "ts38212")


class Decoded(NamedTuple):
    """A decoder's answer.

    Attributes:
        payload: The information bits as int8, ``[..., info_bits]``.
        logits: A-posteriori, of the coded bits: the input plus ``extrinsic``.
        extrinsic: What the other bits of the codeword say of each, ``[..., frames, frame_bits]``.
        valid: ``[...]``, true where the decisions meet every parity check.
    """

    payload: Tensor
    logits: Tensor
    extrinsic: Tensor
    valid: Tensor


class LDPCCode(Described):
    """A 5G LDPC codeword, interleaved over a whole number of frames.

    Sionna constructs the code. It is decoded by the sum-product algorithm on a flooding schedule,
    until its parity checks hold.

    Args:
        frame_bits: Coded bits that one frame carries: ``link.frame_bits``.
        rate: Information bits over coded bits, as a number or as text such as ``"5/6"``.
        length: Coded bits, a multiple of ``frame_bits``. None takes the first length from 768 on
            that has the exact rate.
        iterations: The most belief-propagation iterations that a codeword gets.
        backend: ``"auto"`` for the compiled decoder, or ``"sionna"`` for Sionna's.
        interleaver: ``"random"``, a fixed permutation; or ``"ts38212"``, the standard's, which puts
            the information bits on the safest bits of each symbol. The link gives it the alphabet.
    """

    interleaver = "random"
    #: For each bit of a symbol, the row of the standard's interleaver that it is read from.
    _rows: list[int] | None = None

    def __init__(
        self,
        frame_bits: int,
        rate: float | str = "5/6",
        length: int | None = None,
        iterations: int = 20,
        backend: str = "auto",
        interleaver: str = "random",
    ) -> None:
        super().__init__()
        self.frame_bits = frame_bits
        ratio = Fraction(checks.positive_number("rate", rate, 1)).limit_denominator(1024)
        if length is None:
            step = math.lcm(frame_bits, ratio.denominator)
            step = step if step <= 4 * DEFAULT_LENGTH else frame_bits
            length = step * -(-DEFAULT_LENGTH // step)
        self.length = checks.whole_number("length", length, 1)
        if self.length % frame_bits:
            below = max(self.length // frame_bits, 1) * frame_bits
            raise InputError(
                f"length={length} does not fill whole frames of {frame_bits} bits; "
                f"set it to a multiple, such as {below} or {below + frame_bits}"
            )
        self.info_bits = _info_bits(self.length, ratio, rate)
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        self.backend = checks.one_of("backend", backend, ("auto", "sionna"))
        self.interleaver = checks.one_of("interleaver", interleaver, INTERLEAVERS)
        if self.iterations < (needed := iterations_without_noise(self.info_bits, self.length)):
            raise InputError(
                f"iterations={iterations} leaves errors in this code even without noise; set it to "
                f"{needed} or more"
            )

    def for_constellation(self, constellation: Constellation) -> Self:
        """This code, told which symbols carry it; or a copy, if it already serves others."""
        if self.interleaver == "random":
            return self
        if self.frame_bits % constellation.bits_per_symbol:
            raise InputError(
                f"a frame of {self.frame_bits} bits holds no whole number of "
                f"{constellation.name} symbols"
            )
        # The standard's rows go by the order of its own labels, which is that of their safety.
        numbers = torch.arange(1, constellation.bits_per_symbol + 1)
        rows = (constellation.from_default_labels(numbers).abs() - 1).tolist()
        code = self if self._rows in (None, rows) else copy.copy(self)
        code._rows = rows
        return code

    @cached_property
    def construction(self) -> Construction:
        return Construction(self.info_bits, self._order())

    def _order(self) -> np.ndarray:
        """For each bit as it is sent, its place in the codeword."""
        if self.interleaver == "random":
            # RandomState is frozen across NumPy releases, so the interleaver is too.
            return np.random.RandomState(0).permutation(self.length)
        if self._rows is None:
            raise InputError(
                "interleaver=ts38212 depends on the modulation; give the code to a Link, or call "
                "code.for_constellation(qam)"
            )
        # TS 38.212, 5.4.2.2: written into a row for each bit of a symbol, and read by columns.
        return np.arange(self.length).reshape(len(self._rows), -1)[self._rows].T.ravel()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "construction"}

    def describe(self) -> dict[str, Any]:
        sizes = {"length": self.length, "info_bits": self.info_bits, "iterations": self.iterations}
        later = {} if self.interleaver == "random" else {"interleaver": self.interleaver}
        return {"class": super().describe()["class"], **sizes, **later}

    @as_written
    def encode(self, payload: Tensor) -> Tensor:
        """Information bits ``[..., info_bits]`` to coded bits ``[..., frames, frame_bits]``."""
        checks.last_dimension("payload", payload, self.info_bits)
        flat = payload.detach().reshape(-1, self.info_bits).cpu()
        octets = flat.to(torch.uint8)
        whole = not flat.is_floating_point() or torch.equal(octets.to(flat), flat)
        if flat.numel() and not (whole and flat.min() >= 0 and flat.max() <= 1):
            raise InputError("payload holds values other than 0 and 1")
        coded = torch.from_numpy(self.construction.encode(octets.numpy())).to(payload)
        return coded.reshape(*payload.shape[:-1], self.length // self.frame_bits, self.frame_bits)

    def decode(self, logits: Tensor) -> Tensor:
        """Logits log P(1)/P(0) ``[..., frames, frame_bits]`` to bits ``[..., info_bits]``."""
        payload, _, _ = self._decode(logits, soft=False)
        return payload.reshape(*logits.shape[:-2], self.info_bits).to(logits.device)

    def decode_soft(self, logits: Tensor) -> Decoded:
        """As :meth:`decode`, with soft output. Neither carries a gradient."""
        logits = logits.detach()
        payload, extrinsic, valid = self._decode(logits, soft=True)
        shape, extrinsic = logits.shape[:-2], extrinsic.to(logits).reshape(logits.shape)
        payload = payload.reshape(*shape, self.info_bits).to(logits.device)
        valid = valid.reshape(shape).to(logits.device)
        return Decoded(payload, logits + extrinsic, extrinsic, valid)

    @as_written
    def _decode(self, logits: Tensor, soft: bool) -> tuple[Tensor, Tensor, Tensor]:
        if logits.ndim < 2 or logits.shape[-2:].numel() != self.length:
            raise InputError(
                f"logits has shape {list(logits.shape)}, but a codeword is "
                f"[..., {self.length // self.frame_bits}, {self.frame_bits}]"
            )
        if needs_plain_torch():
            raise InputError("the LDPC decoder cannot run within torch.func; use backward()")
        flat = logits.detach().reshape(-1, self.length).cpu().float()
        if flat.sum().isnan() and flat.isnan().any():
            raise InputError("logits holds NaN values")
        if self.backend == "sionna":
            return self.construction.decode(flat, self.iterations)
        from nafdm_torch.kernels.ldpc import decode

        return decode(self.construction.graph, flat, self.iterations, MAX_LOGIT, soft)


def _info_bits(length: int, ratio: Fraction, rate: float | str) -> int:
    """The nearest to ``ratio`` that makes a working code, if only rounding lies between them."""
    wanted, choices = length * ratio, info_bit_choices(length).tolist()
    rounded = round(wanted)
    choices.sort(key=lambda bits: (bits != rounded, abs(bits - float(wanted))))
    working = (bits for bits in choices if math.isfinite(iterations_without_noise(bits, length)))
    if (nearest := next(working, None)) is None:
        raise InputError(
            f"length={length} fits no 5G LDPC code, which has {MIN_INFO_BITS} to {MAX_INFO_BITS} "
            "information bits and a rate from 1/5, or above 3840 bits from 1/3, to 0.95; change "
            "the length or the frame size"
        )
    if abs(nearest - wanted) < 1:
        return nearest
    cause = (
        "which leave too few parity bits to decode even without noise; the nearest rate that "
        "decodes"
        if rounded in choices
        else "which Sionna's 5G encoder does not take; the nearest rate that it does"
    )
    raise InputError(
        f"rate={rate} at length={length} has {rounded} information bits, {cause} is "
        f"{Fraction(nearest, length)} ({nearest / length:.3f})"
    )
