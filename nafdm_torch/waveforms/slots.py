"""A frame of several time slots, each behind a cyclic prefix of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from nafdm_torch.errors import InputError


class Slots(NamedTuple):
    """``number`` slots, each of a ``prefix`` and a ``body`` of so many samples.

    The prefix of the first slot, and of one in ``every`` from there, has ``extra`` samples more.
    """

    number: int
    body: int
    prefix: int
    extra: int = 0
    every: int = 1

    @classmethod
    def checked(cls, number: int, body: int, prefix: int, key: str) -> "Slots":
        if prefix > body:
            raise InputError(
                f"cp_length={prefix} is longer than a time slot of {key}={body} samples; lower "
                f"cp_length, or raise {key}"
            )
        return cls(number, body, prefix)

    def check_delays(self, delays: Sequence[int]) -> None:
        if min(delays) < 0:
            raise InputError(
                "a pulse reaches into the next time slot, which no prefix covers; leave "
                "channel.pulse empty, or use one prefix for the frame"
            )
        if max(delays) > self.prefix:
            raise InputError(
                f"a delay of {max(delays)} samples is longer than the time slots' prefix; set "
                f"waveform.cp_length={max(delays)} or more, or lower pilot.max_delay"
            )

    @property
    def length(self) -> int:
        return self.number * (self.prefix + self.body) + self.extra * -(-self.number // self.every)

    def starts(self, device: torch.device | None = None) -> Tensor:
        """The first sample of each body, ``[number]``."""
        slot = torch.arange(self.number, device=device)
        return slot * self.body + (slot + 1) * self.prefix + (slot // self.every + 1) * self.extra

    def _places(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Of each sample: its slot, and its place in the body, which is below 0 in a prefix."""
        time, starts = torch.arange(self.length, device=device), self.starts(device)
        slot = torch.searchsorted(starts + self.body, time, right=True)
        return slot, time - starts[slot]

    def _sources(self, device: torch.device) -> Tensor:
        """Which sample of the bodies each one repeats, ``[length]``."""
        slot, place = self._places(device)
        return slot * self.body + place % self.body

    def with_prefixes(self, bodies: Tensor) -> Tensor:
        """``[..., number, body]`` to all that is sent, ``[..., length]``."""
        if self.extra:
            return bodies.flatten(-2)[..., self._sources(bodies.device)]
        return torch.cat([bodies[..., self.body - self.prefix :], bodies], -1).flatten(-2)

    def folded(self, samples: Tensor) -> Tensor:
        """The adjoint of that: each prefix is added to the samples that it repeats."""
        if self.extra:
            empty = samples.new_zeros(*samples.shape[:-1], self.number * self.body)
            summed = empty.index_add(-1, self._sources(samples.device), samples)
            return summed.unflatten(-1, (self.number, self.body))
        prefixes = samples.unflatten(-1, (self.number, -1))[..., : self.prefix]
        return self.bodies(samples) + pad(prefixes, (self.body - self.prefix, 0))

    def bodies(self, samples: Tensor) -> Tensor:
        """``[..., length]`` to ``[..., number, body]``."""
        if self.extra:
            within = torch.arange(self.body, device=samples.device)
            return samples[..., self.starts(samples.device)[:, None] + within]
        return samples.unflatten(-1, (self.number, -1))[..., self.prefix :]

    def is_body(self, device: torch.device) -> Tensor:
        if self.extra:
            return self._places(device)[1] >= 0
        return torch.arange(self.length, device=device) % (self.prefix + self.body) >= self.prefix

    def as_frames(self, samples: Tensor) -> Tensor:
        """Each body as a frame of its own: ``[B, ..., length]`` to ``[B number, ..., body]``."""
        return self.bodies(samples).movedim(-2, 1).flatten(0, 1)

    def from_frames(self, bodies: Tensor) -> Tensor:
        """The reverse of that, with zeros for the prefixes."""
        by_slot = bodies.unflatten(0, (-1, self.number)).movedim(1, -2)
        if self.extra:
            return self.with_prefixes(by_slot) * self.is_body(bodies.device)
        return pad(by_slot, (self.prefix, 0)).flatten(-2)
