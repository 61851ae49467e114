"""The Gaussian numbers behind a fading channel, which an evaluation may choose in its place."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nafdm_torch.errors import InputError


class GivenGains(torch.Generator):
    """A generator that holds the numbers which :func:`draw_gains` gives for B transmissions.

    Attributes:
        gains: ``[B, D]``. Any that a model needs beyond those are drawn as usual.
        used: How many of each transmission were asked for.
    """

    gains: Tensor
    used: int

    @classmethod
    def of(cls, gains: Tensor, rest: torch.Generator) -> "GivenGains":
        """All other draws go on from the present state of ``rest``."""
        generator = cls()
        generator.set_state(rest.get_state())
        generator.gains, generator.used = gains, 0
        return generator

    def next_gains(self, shape: Sequence[int]) -> Tensor:
        if shape[0] != len(self.gains):
            raise InputError(
                f"draw_gains was asked for the shape {list(shape)} in a batch of {len(self.gains)}"
                "; to be weighted, a channel must draw for its whole batch_shape at once"
            )
        start, count = self.used, math.prod(shape[1:])
        self.used, part = start + count, self.gains[:, start : start + count]
        more = torch.randn(len(part), count - part.shape[1], dtype=torch.complex128, generator=self)
        return torch.cat([part, more], 1).reshape(shape)


def draw_gains(
    batch_shape: Sequence[int],
    count: int,
    generator: torch.Generator,
    dtype: torch.dtype = torch.complex64,
) -> Tensor:
    """Independent CN(0, 1) numbers, ``[*batch_shape, count]``.

    A channel model that makes its taps from these, and not from ``torch.randn``, can be evaluated
    with ``sampling="fades"``. It may draw several times, and do anything with the numbers.
    """
    shape = (*batch_shape, count)
    if isinstance(generator, GivenGains):
        return generator.next_gains(shape).to(dtype)
    return torch.randn(shape, dtype=dtype, generator=generator, device=generator.device)
