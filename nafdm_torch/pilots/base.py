"""What every pilot has: a share of the energy, and the channel that it is laid out for."""

import math
from typing import ClassVar, Self

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Antennas, ChannelModel
from nafdm_torch.constellation import Constellation
from nafdm_torch.description import Described
from nafdm_torch.errors import InputError
from nafdm_torch.pilots.framing import Framing, Spread
from nafdm_torch.state import twin
from nafdm_torch.waveforms import Waveform


class Pilot(Described):
    """Base class. A subclass writes :meth:`place`.

    Args:
        share: Of the frame's energy.
        max_delay: The longest delay that the frame and its receiver are laid out for, in samples.
        max_doppler: Likewise nu_max. None takes either from the link's channel.

    Attributes:
        streams: T, how many send a pilot each. A link sets it, in its own copy.
    """

    name: ClassVar[str] = "pilot"
    streams = 1

    def __init__(
        self, share: float = 0.1, max_delay: int | None = None, max_doppler: float | None = None
    ) -> None:
        super().__init__()
        self.share, self._share_as_typed = checks.real_number("share", share), str(share)
        if not 0 < self.share < 1:
            raise InputError(f"share={share} is outside (0, 1); 0.1 is a tenth of the energy")
        if max_delay is not None:
            max_delay = checks.whole_number("max_delay", max_delay, 0, checks.MAX_DELAY)
        if max_doppler is not None:
            max_doppler = checks.real_number("max_doppler", max_doppler, 0)
        self.max_delay, self.max_doppler = max_delay, max_doppler
        self.options.update(share=self.share, max_delay=max_delay, max_doppler=max_doppler)

    def place(self, waveform: Waveform, spread: Spread) -> tuple[Tensor, Tensor]:
        """The pilot's samples at any power, and the subcarriers ``[K]`` left for data.

        The samples are ``[N]``, or ``[T, N]`` with a row for each of the ``self.streams``.
        """
        raise NotImplementedError

    def for_streams(self, streams: int) -> Self:
        if streams == self.streams:
            return self
        return twin(self, streams=streams)

    def counts_symbols(self, data_symbols: float) -> bool:
        """A share typed as ``1000/1217`` says that each of 217 data symbols has the energy 1."""
        pilot, _, frame = self._share_as_typed.partition("/")
        return bool(frame) and math.isclose(float(frame) - float(pilot), data_symbols)

    def design_doppler(self, of_channel: float) -> float:
        """The Doppler that the waveform's chirp rate should be matched to."""
        return of_channel if self.max_doppler is None else self.max_doppler

    def ways_to_resolve(self, waveform: Waveform, spread: Spread) -> list[str]:
        """What to set if this pilot cannot resolve the channel.

        A ``Receiver`` tests the pilots that name any. The others rely on :meth:`place`.
        """
        return []

    def spread_of(self, model: ChannelModel, size: int) -> Spread:
        """What the frame allows for, on a model that is sized for N = ``size``."""
        delays = model.delays(size)
        # A pulse reaches as far past the longest delay as before the delay 0.
        first = min(0, *delays)
        last = max(delays) if self.max_delay is None else self.max_delay - first
        doppler = model.max_doppler() if self.max_doppler is None else self.max_doppler
        return Spread(range(first, last + 1), float(doppler))

    def laid_out(
        self,
        waveform: Waveform,
        qam: Constellation,
        model: ChannelModel,
        antennas: Antennas | None = None,
    ) -> Framing:
        waveform = waveform.without_precoder()
        if any(True for _ in waveform.parameters()):
            raise InputError("a pilot needs a fixed waveform; leave waveform.learnable empty")
        size, antennas = waveform.num_samples, antennas or Antennas()
        spread = self.spread_of(model, size)
        samples, subcarriers = self.for_streams(antennas.transmit).place(waveform, spread)
        checks.last_dimension("the pilot", samples, size)
        rows, subcarriers = samples.to("cpu", torch.complex128).reshape(-1, size), subcarriers.cpu()
        if len(rows) != antennas.transmit:
            raise InputError(
                f"{type(self).__name__}.place gave samples of the shape {list(samples.shape)}, but "
                f"each stream needs a pilot of its own; return [{antennas.transmit}, {size}], with "
                "a row for each of self.streams"
            )
        if (padding := waveform.zero_padding()) is not None:
            subcarriers = subcarriers[~padding[subcarriers]]
            if not len(subcarriers) or rows[:, padding].norm() > 1e-6 * rows.norm():
                raise InputError(
                    f"the {self.name} does not fit beside the zero padding; set pilot=embedded, "
                    "with a position before the last cp_length delay bins, or waveform.prefix=slot"
                )
        energy = waveform.energy_on(subcarriers)
        pilots, amplitudes = zip(*(self.scaled(row, energy) for row in rows), strict=True)
        samples = torch.stack(pilots) if antennas.is_array else pilots[0]
        return Framing(waveform, qam, spread, samples, subcarriers, amplitudes[0])

    def scaled(self, samples: Tensor, data_energy: float) -> tuple[Tensor, float]:
        """One stream's pilot samples and the data's amplitude in a frame of mean power 1."""
        size = len(samples)
        amplitude = math.sqrt((1 - self.share) * size / data_energy)
        return samples * math.sqrt(self.share * size) / samples.norm(), amplitude


def only_padding(
    waveform: Waveform, qam: Constellation, model: ChannelModel, antennas: Antennas
) -> Framing | None:
    """The frame without a pilot, if the waveform leaves some symbols empty."""
    if (padding := waveform.zero_padding()) is None:
        return None
    size, subcarriers = waveform.num_samples, (~padding).nonzero()[:, 0]
    silence = torch.zeros(*[antennas.transmit] * antennas.is_array, size, dtype=torch.complex128)
    spread = Spread(range(max(model.delays(size)) + 1), model.max_doppler())
    amplitude = math.sqrt(size / waveform.energy_on(subcarriers))
    return Framing(waveform, qam, spread, silence, subcarriers, amplitude)
