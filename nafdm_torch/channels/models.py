"""Random channel models, as layers that draw a new realisation for each frame."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.array import ArrayChannel
from nafdm_torch.channels.channel import Channel
from nafdm_torch.channels.gains import draw_gains
from nafdm_torch.channels.pulses import Pulse
from nafdm_torch.description import Described
from nafdm_torch.errors import no_effect
from nafdm_torch.stock import may_stand_in
from nafdm_torch.waveforms.fourier import phasor


class ChannelModel(Described):
    """Draws channels of unit mean power gain. A subclass writes the first three methods."""

    #: Whether :meth:`sample_array` draws each pair of antennas apart, so that they can be mixed.
    has_independent_pairs = True

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        """Independent realisations, on the generator's device."""
        raise NotImplementedError

    def delays(self, num_samples: int) -> list[int]:
        """The delay of every path in whole samples; with a pulse, that of every tap."""
        raise NotImplementedError

    def max_doppler(self) -> float:
        """nu_max, in units of the orthogonal subcarrier spacing 1 / T."""
        raise NotImplementedError

    def sample_array(
        self,
        batch_shape: Sequence[int],
        receive: int,
        transmit: int,
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> ArrayChannel:
        """Between these numbers of antennas. A pair has the mean power gain 1."""
        shape = (*batch_shape, receive, transmit)
        return ArrayChannel.of_pairs(self.sample(shape, num_samples, generator, dtype))

    def suits_kernels(self) -> bool:
        """Whether a channel is just the paths of ``draw_paths``, each on the tap of its delay."""
        return False

    def is_steady(self) -> bool:
        """Whether it is known to be one tap that does not fade."""
        return False

    def is_rayleigh(self) -> bool:
        """Whether each path is known to be Gaussian, with a phase that is free of the others'."""
        return False

    def why_not_weighted(self) -> str:
        """What ``sampling="fades"`` says if the model never calls ``draw_gains``."""
        return f"{self.name} does not draw its gains by nafdm_torch.channels.draw_gains"

    def for_antennas(self, receive: int, transmit: int) -> "ChannelModel":
        """The sized model for these numbers of antennas, which it may refuse."""
        return self

    def sized(self, num_samples: int) -> "ChannelModel":
        """The model for frames of this length, which a sample rate or a file needs to know."""
        return self

    def within_prefix(self, cp_length: int) -> "ChannelModel":
        """The sized model for a prefix of this length, to which a file's delays may be moved."""
        return self

    def sample_rate_for(self, num_samples: int) -> float | None:
        """In hertz, if the model has physical units."""
        return None

    def derived(self, num_samples: int) -> str:
        """What follows from settings in physical units, for the user to check; else nothing."""
        return ""

    def prefix_needed(self, num_samples: int) -> int:
        """The longest delay, and what a pulse adds before the delay 0."""
        delays = self.delays(num_samples)
        return max(delays) - min(0, *delays)

    @property
    def name(self) -> str:
        return type(self).__name__

    def forward(self, samples: Tensor, generator: torch.Generator) -> tuple[Tensor, Channel]:
        """Pass frames ``[..., N]`` through new channels; return them and the channels."""
        size = samples.shape[-1]
        channel = self.sized(size).sample(samples.shape[:-1], size, generator, samples.dtype)
        channel = channel.to(samples.device)
        return channel.apply(samples), channel


class AWGNChannel(ChannelModel):
    """No fading: one tap of gain 1. An array has the phases of a DFT, which keep streams apart."""

    has_independent_pairs = False

    @property
    def name(self) -> str:
        return "AWGN"

    def is_steady(self) -> bool:
        return may_stand_in(self, ("sample", "sample_array"))

    def why_not_weighted(self) -> str:
        return "the channel does not fade"

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        taps = torch.ones(*batch_shape, 1, num_samples, dtype=dtype, device=generator.device)
        return Channel(taps)

    def sample_array(
        self,
        batch_shape: Sequence[int],
        receive: int,
        transmit: int,
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> ArrayChannel:
        ones = super().sample_array(batch_shape, receive, transmit, num_samples, generator, dtype)
        steps = torch.outer(torch.arange(receive), torch.arange(transmit)).double()
        phases = phasor(-steps / max(receive, transmit)).to(ones.taps)
        return ArrayChannel(ones.taps * phases[..., None, None])

    def delays(self, num_samples: int) -> list[int]:
        return [0]

    def max_doppler(self) -> float:
        return 0.0


class RayleighPaths(ChannelModel):
    """Paths with gains CN(0, powers[i]), each with one Jakes Doppler nu_max cos(theta)."""

    powers: list[float]
    #: False where a subclass draws gains that are not Gaussian.
    gaussian = True
    #: Spreads the paths over the taps. Without one, each path is on the tap of its delay.
    pulse: Pulse | None = None

    def suits_kernels(self) -> bool:
        return self.pulse is None and may_stand_in(self, ("sample", "channel_of"))

    def is_rayleigh(self) -> bool:
        drawing = ("sample", "sample_array", "draw_paths", "channel_of")
        return self.gaussian and may_stand_in(self, drawing)

    def channel_of(self, gains: Tensor, dopplers: Tensor, num_samples: int) -> Channel:
        """The taps that paths ``[..., P]`` at this model's delays make."""
        return Channel.from_paths(gains, self.delays(num_samples), dopplers, num_samples)

    def draw_paths(
        self,
        batch_shape: Sequence[int],
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> tuple[Tensor, Tensor]:
        """Gains and Dopplers, each ``[..., P]``."""
        shape, device = (*batch_shape, len(self.powers)), generator.device
        gains = draw_gains(batch_shape, len(self.powers), generator, dtype)
        turn = torch.rand(shape, dtype=dtype.to_real(), generator=generator, device=device)
        dopplers = self.max_doppler() * torch.cos(2 * math.pi * turn.double())
        return gains * turn.new_tensor(self.powers).sqrt(), dopplers

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        model = self.sized(num_samples)
        assert isinstance(model, RayleighPaths)
        return model.channel_of(*model.draw_paths(batch_shape, generator, dtype), num_samples)


class DoublySelectiveChannel(RayleighPaths):
    """The paper's channel: P paths of equal power.

    Args:
        num_paths: P.
        max_delay: The paths are spread evenly over 0 to this many samples. None: P - 1.
        max_doppler: nu_max, in subcarrier spacings.
        whole_dopplers: Round each Doppler to a whole number of them.
    """

    later_options: ClassVar = {"whole_dopplers": False}

    def __init__(
        self,
        num_paths: int = 4,
        max_delay: int | None = None,
        max_doppler: float = 2.0,
        whole_dopplers: bool = False,
    ) -> None:
        super().__init__()
        count = checks.whole_number("num_paths", num_paths, 1, checks.MAX_PATHS)
        longest = count - 1 if max_delay is None else max_delay
        longest = checks.whole_number("max_delay", longest, 0, checks.MAX_DELAY)
        if count == 1 and longest:
            no_effect("channel.max_delay", "on a single path, which has the delay 0")
        self._max_doppler = checks.real_number("max_doppler", max_doppler, 0)
        self._delays = [int(path * longest / max(count - 1, 1) + 0.5) for path in range(count)]
        self.powers = [1 / count] * count
        self.whole_dopplers = checks.flag("whole_dopplers", whole_dopplers)
        self.options.update(num_paths=count, max_delay=longest, max_doppler=self._max_doppler)

    @property
    def name(self) -> str:
        return f"{len(self.powers)}-path channel"

    def draw_paths(
        self,
        batch_shape: Sequence[int],
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> tuple[Tensor, Tensor]:
        gains, dopplers = super().draw_paths(batch_shape, generator, dtype)
        limit = math.floor(self._max_doppler)
        return gains, dopplers.round().clamp(-limit, limit) if self.whole_dopplers else dopplers

    def delays(self, num_samples: int) -> list[int]:
        return self._delays

    def max_doppler(self) -> float:
        return self._max_doppler
