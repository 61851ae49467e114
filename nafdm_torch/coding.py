"""5G LDPC coding over several frames, on Sionna's encoder and decoder."""

import math
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.description import Described
from nafdm_torch.errors import InputError, import_extra

DEFAULT_LENGTH = 768
MAX_INFO_BITS = 8448
# Sionna's decoder has no early stop. Most codewords need few iterations, so it is run in
# stages, and a word that meets all its parity checks leaves after these many.
EARLY_STOPS = (2, 3, 4, 6, 9, 13, 20, 30, 50)


class LDPCCode(Described):
    """A 5G LDPC codeword, interleaved over a whole number of frames.

    Args:
        frame_bits: Coded bits that one frame carries.
        rate: Information bits over coded bits, as a number or as text such as ``"5/6"``.
        length: Coded bits, a multiple of ``frame_bits``. None takes the first length from 768 on
            that has the exact rate.
        iterations: The most belief-propagation iterations that a codeword gets.
    """

    def __init__(
        self,
        frame_bits: int,
        rate: float | str = "5/6",
        length: int | None = None,
        iterations: int = 20,
    ) -> None:
        super().__init__()
        self.frame_bits = frame_bits
        ratio = Fraction(checks.real_number("rate", rate, 0.2, 0.92)).limit_denominator(1024)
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
        self.info_bits = round(self.length * ratio)
        if not 12 <= self.info_bits <= MAX_INFO_BITS:
            raise InputError(
                f"length={length} at rate {ratio} has {self.info_bits} information bits, but 5G "
                f"LDPC takes 12 to {MAX_INFO_BITS}; change the length, the rate or the frame size"
            )
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        # RandomState is frozen across NumPy releases, so the interleaver is too.
        self._interleaver = torch.from_numpy(np.random.RandomState(0).permutation(self.length))
        _ = self._sionna

    @cached_property
    def _sionna(self) -> "_SionnaChain":
        return _SionnaChain(self.info_bits, self.length)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sionna"}

    def describe(self) -> dict[str, Any]:
        sizes = {"length": self.length, "info_bits": self.info_bits, "iterations": self.iterations}
        return {"class": super().describe()["class"], **sizes}

    def encode(self, payload: Tensor) -> Tensor:
        """Information bits ``[..., info_bits]`` to coded bits ``[..., frames, frame_bits]``."""
        checks.last_dimension("payload", payload, self.info_bits)
        coded = self._sionna.encoder(payload.cpu().float())[..., self._interleaver]
        return coded.to(payload).unflatten(-1, (-1, self.frame_bits))

    def decode(self, logits: Tensor) -> Tensor:
        """Logits log P(1)/P(0) ``[..., frames, frame_bits]`` to bits ``[..., info_bits]``."""
        flat = logits.detach().flatten(-2).cpu().float()
        checks.last_dimension("the logits of a codeword", flat, self.length)
        flat = flat.reshape(-1, self.length)[:, self._interleaver.argsort()]
        payload = torch.empty(len(flat), self.info_bits, dtype=torch.int8)
        waiting, messages, done = torch.arange(len(flat)), None, 0
        for stop in (*(n for n in EARLY_STOPS if n < self.iterations), self.iterations):
            if len(waiting):
                payload[waiting], messages, valid = self._sionna.decode(
                    flat[waiting], stop - done, messages
                )
                waiting, messages, done = waiting[~valid], messages[~valid], stop
        return payload.reshape(*logits.shape[:-2], self.info_bits).to(logits.device)


class _SionnaChain:
    """No module, so that a cast or move of the link leaves Sionna's blocks as they were built."""

    def __init__(self, info_bits: int, length: int) -> None:
        ldpc = import_extra("sionna.phy.fec.ldpc", "code=ldpc")
        where = {"precision": "single", "device": "cpu"}
        try:
            self.encoder = ldpc.LDPC5GEncoder(info_bits, length, **where)
        except ValueError as error:
            raise InputError(
                f"length={length} with {info_bits} information bits: {error}"
            ) from error
        self.decoder = ldpc.LDPC5GDecoder(
            self.encoder, v2c_callbacks=[self._watch], return_state=True, **where
        )
        self.beliefs = torch.empty(0)

    def _watch(self, messages: Tensor, iteration: int, beliefs: Tensor) -> Tensor:
        self.beliefs = beliefs
        return messages

    def decode(
        self, logits: Tensor, iterations: int, messages: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Information bits, messages to go on from, and which words are decided codewords."""
        payload, state = self.decoder(logits, num_iter=iterations, msg_v2c=messages)
        syndrome = self.decoder.pcm @ (self.beliefs <= 0).T.float().numpy()
        valid = torch.from_numpy(~(syndrome % 2).any(0)) & (self.beliefs != 0).all(1)
        return payload.to(torch.int8), state, valid
