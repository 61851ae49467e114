"""The blocks of one link, and the order in which a frame meets them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nafdm_torch.errors import InputError
from nafdm_torch.hardware.amplifier import Amplifier
from nafdm_torch.hardware.blocks import describe_block, through
from nafdm_torch.hardware.clock import Clock
from nafdm_torch.hardware.converter import Converter
from nafdm_torch.hardware.imbalance import DCOffset, IQImbalance
from nafdm_torch.hardware.oscillator import Oscillator
from nafdm_torch.state import undisturbed
from nafdm_torch.streams import lending_global_generators
from nafdm_torch.waveforms.ici import squared_magnitude

#: Our own blocks, by their name in a link and in a config.
KINDS: dict[str, type[nn.Module]] = {
    "amplifier": Amplifier,
    "oscillator": Oscillator,
    "imbalance": IQImbalance,
    "converter": Converter,
    "clock": Clock,
    "dc_offset": DCOffset,
}
#: A power within this share of 1 counts as 1, which leaves room for the error of measuring it.
POWER_TOLERANCE = 0.02


def power_doubt(part: str, power: float, always_scaled: bool = False) -> str:
    """What to tell a user whose part sends another power than 1; empty if it does not."""
    if abs(power - 1) <= POWER_TOLERANCE:
        return ""
    outcome = "the link scales that to 1, so the SNR stays true"
    if power < 1 and not always_scaled:
        outcome = "the SNR is stated for the power 1, so the true one is that much lower"
    level = 10 * math.log10(max(power, 1e-30))
    return f"{part} sends the mean power {power:.3g} ({level:+.1f} dB); {outcome}"


class Hardware(NamedTuple):
    """Each is None where the link is ideal. The channel and the noise follow the amplifier."""

    transmit_block: nn.Module | None = None
    amplifier: Amplifier | None = None
    oscillator: Oscillator | None = None
    imbalance: IQImbalance | None = None
    converter: Converter | None = None
    receive_block: nn.Module | None = None
    clock: Clock | None = None
    dc_offset: DCOffset | None = None

    @property
    def blocks(self) -> dict[str, nn.Module]:
        """Those that are there."""
        return {name: block for name, block in self._asdict().items() if block is not None}

    @property
    def shapes_what_is_sent(self) -> bool:
        return self.transmit_block is not None or self.amplifier is not None

    @property
    def name(self) -> str:
        names = (
            block.name if isinstance(block, (*KINDS.values(),)) else type(block).__name__
            for block in self.blocks.values()
        )
        return ", ".join(filter(None, map(str, names)))

    def checked(self, size: int, sample_rate: float | None, spacing: float = 1.0) -> "Hardware":
        """For frames of ``size`` samples, on a channel that may have a sample rate.

        The subcarriers are ``spacing`` cycles a frame apart.
        """
        for name, block in self.blocks.items():
            if not isinstance(block, kind := KINDS.get(name, nn.Module)):
                other = "; your own goes in as transmit_block or receive_block" * (name in KINDS)
                other = "; pass your own as Amplifier(model=...)" if name == "amplifier" else other
                raise InputError(f"{name}={block!r} is no {kind.__name__}{other}")
        if self.oscillator is None:
            return self
        oscillator = self.oscillator.at_rate(sample_rate, spacing)
        oscillator.in_a_frame(size)
        oscillator.mask_variances(size)
        return self._replace(oscillator=oscillator)

    def describe(self) -> dict[str, Any]:
        return {name: describe_block(block) for name, block in self.blocks.items()}

    def driving(self, samples: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """What reaches the amplifier. Without a generator, a random block draws alike each time."""
        if self.transmit_block is None:
            return samples
        generator = generator or torch.Generator().manual_seed(0)
        return through("transmit_block", self.transmit_block, samples, generator)

    def transmit(
        self,
        samples: Tensor,
        typical: Callable[[], Tensor],
        generator: torch.Generator | None,
        holds_power: bool = True,
    ) -> Tensor:
        """``typical`` gives frames of the power 1, on which the output is measured."""
        samples = self.driving(samples, generator)
        if self.amplifier is not None:
            return self.amplifier(samples, self.driving(typical()))
        if self.transmit_block is None or not holds_power:
            return samples
        power = self._block_power(typical)
        return samples * power.rsqrt() if power > 1 + POWER_TOLERANCE else samples

    def _block_power(self, typical: Callable[[], Tensor]) -> Tensor:
        with undisturbed(self.transmit_block), lending_global_generators(0):
            return squared_magnitude(self.driving(typical())).mean()

    def power_doubt(self, typical: Callable[[], Tensor]) -> str:
        """Behind an amplifier, a block's gain is only its drive."""
        if self.transmit_block is None or self.amplifier is not None:
            return ""
        name = f"transmit_block ({type(self.transmit_block).__name__})"
        return power_doubt(name, self._block_power(typical).item())

    def receive(self, samples: Tensor, generator: torch.Generator, is_array: bool) -> Tensor:
        if self.oscillator is not None:
            samples = self.oscillator(samples, generator, is_array)
        for name in ("imbalance", "dc_offset", "clock", "converter", "receive_block"):
            if (block := getattr(self, name)) is not None:
                samples = through(name, block, samples, generator)
        return samples
