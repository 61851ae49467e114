"""What a link draws: the bits that were sent, and what a receiver gets of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.pilots import Framing


@dataclass(frozen=True)
class Frames:
    """A batch of B transmissions. On a coded link each is a codeword, ``[B, frames, ...]``.

    Attributes:
        payload: The bits that errors are counted on: information bits, or else ``bits``.
        bits: The labels of the symbols sent, ``[B, frame_bits]``, stream after stream.
        received: Time samples without the prefix, ``[B, N]``; on an array ``[B, R, N]``.
        channel: What the receiver knows of the channel, with its estimation error.
        noise_var: ``[B]``.
        framing: Where the pilot and the data are, and how strong; None for a plain frame.
    """

    payload: Tensor
    bits: Tensor
    received: Tensor
    channel: Channel
    noise_var: Tensor
    framing: Framing | None = None

    def __len__(self) -> int:
        return len(self.payload)

    def __getitem__(self, index: slice | Tensor) -> "Frames":
        return self._with(lambda part: part[index])

    def to(self, device: torch.device | str) -> "Frames":
        return self._with(lambda part: part.to(device))

    def _with(self, change: Callable[[Any], Any]) -> "Frames":
        parts = {name: change(part) for name, part in vars(self).items() if name != "framing"}
        return Frames(**parts, framing=self.framing)

    @property
    def observation(self) -> tuple[Tensor, Channel, Tensor]:
        """All that a detector may see: ``detector(*frames.observation)``. A pilot is taken out."""
        seen = self.received, self.channel, self.noise_var
        return seen if self.framing is None else self.framing.without_pilot(*seen)
