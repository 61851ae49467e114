"""The whole transmission: bits, symbols, waveform, amplifier, channel, noise, receiving radio."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.channels import (
    AWGN,
    Antennas,
    Channel,
    ChannelModel,
    DoublySelectiveChannel,
    ImperfectCSI,
)
from nafdm_torch.channels.noise import noise_variance
from nafdm_torch.coding import LDPCCode
from nafdm_torch.constellation import Constellation
from nafdm_torch.errors import InputError, SettingWarning, no_effect
from nafdm_torch.frames import Frames
from nafdm_torch.hardware import (
    Amplifier,
    Clock,
    Converter,
    DCOffset,
    Hardware,
    IQImbalance,
    Oscillator,
)
from nafdm_torch.hardware.amplifier import TYPICAL_SAMPLES
from nafdm_torch.pilots import Pilot
from nafdm_torch.pilots.base import only_padding
from nafdm_torch.state import twin
from nafdm_torch.stock import kernel_may_run, may_stand_in
from nafdm_torch.transforms import as_written
from nafdm_torch.transmitter import HasTransmitter, Transmitter
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import squared_magnitude

# Every channel is sized as if it had this many taps. Drawing one takes this much for each value.
LEAST_TAPS, BYTES_A_TAP = 4, 48


class Link(HasTransmitter):
    """Draws random transmissions. Gradients reach a learnable waveform through it.

    Args:
        waveform: Its prefix must cover the channel's longest delay.
        constellation: The alphabet.
        channel: The paper's by default.
        csi: The receiver's estimation error; none by default.
        code: Spreads each codeword over several frames; uncoded by default.
        backend: ``"torch"`` keeps the frames from being formed by a compiled kernel.
        pilot: Sent in every frame, for a receiver to estimate the channel from.
        antennas: One at either end by default.
        amplifier: This and the rest are the hardware, which is ideal by default. The frames'
            ``channel`` and ``noise_var`` say nothing of it.
        oscillator: The receiver's, like the ``imbalance`` and the ``converter`` that follow it.
        transmit_block: Any module from samples to samples, before the amplifier. It is handed
            the random generator if it has the argument ``generator``.
        receive_block: Likewise, after the converter.
        clock: The receiver's timing error and drift, just before the converter.
        dc_offset: The constant that its mixer adds, before the clock.

    Attributes:
        data_symbols: Of a frame, in all its streams.
        frame_bits: The bits of those.
    """

    amplifier: Amplifier | None
    oscillator: Oscillator | None

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        channel: ChannelModel | None = None,
        csi: ImperfectCSI | None = None,
        code: LDPCCode | None = None,
        backend: str = "auto",
        pilot: Pilot | None = None,
        antennas: Antennas | None = None,
        amplifier: Amplifier | None = None,
        oscillator: Oscillator | None = None,
        imbalance: IQImbalance | None = None,
        converter: Converter | None = None,
        transmit_block: nn.Module | None = None,
        receive_block: nn.Module | None = None,
        clock: Clock | None = None,
        dc_offset: DCOffset | None = None,
    ) -> None:
        super().__init__()
        self.waveform, self.constellation, self.code = waveform, constellation, code
        size = waveform.num_samples
        channel = DoublySelectiveChannel() if channel is None else channel
        if not isinstance(antennas, Antennas | None):
            raise InputError(f"antennas={antennas!r} must be such as Antennas(receive=2)")
        self.antennas = antennas or Antennas()
        checks.fits_in_memory(
            f"one frame's channel between {self.antennas.name} at num_subcarriers={size}",
            BYTES_A_TAP * self.antennas.receive * self.antennas.transmit * size * LEAST_TAPS,
            "lower antennas.receive or antennas.transmit",
        )
        channel = channel.sized(size).within_prefix(waveform.cp_length)
        self.channel = channel.for_antennas(self.antennas.receive, self.antennas.transmit)
        self.antennas.check(self.channel)
        self.csi = ImperfectCSI() if csi is None else csi
        self.noise = AWGN()
        self.backend = checks.one_of("backend", backend, ("auto", "torch"))
        if waveform.cp_length < (needed := self.channel.prefix_needed(size)):
            what = "longest delay" if min(self.channel.delays(size)) >= 0 else "span with its pulse"
            raise InputError(
                f"waveform.cp_length={waveform.cp_length} is shorter than the channel's {what} "
                f"({needed} samples); set it to {needed} or more. {self.derived}".rstrip(". ")
            )
        if waveform.prefixed_slots:
            waveform.prefixed_slots.check_delays(self.channel.delays(size))
        if pilot is not None and not isinstance(pilot, Pilot):
            raise InputError(f"pilot={pilot!r} is no Pilot; pass one such as GapPilot(share=0.1)")
        if pilot is not None and self.csi.kappa:
            raise InputError("csi.kappa stands in for a pilot's estimate; set only one of the two")
        streams = self.antennas.transmit
        self.pilot = None if pilot is None else pilot.for_streams(streams)
        parts = waveform, constellation, self.channel, self.antennas
        self.layout = only_padding(*parts) if pilot is None else pilot.laid_out(*parts)
        self.data_symbols = self.transmitter.data_symbols
        self.frame_bits = self.data_symbols * constellation.bits_per_symbol
        self._take_code(code)
        delays, doppler = self.channel.delays(size), self.channel.max_doppler()
        designed = pilot.design_doppler(doppler) if pilot else doppler
        if misfit := waveform.misfit_on(delays, doppler, designed):
            warnings.warn(misfit, SettingWarning, stacklevel=2)
        receiving = oscillator, imbalance, converter, receive_block, clock, dc_offset
        radio = Hardware(transmit_block, amplifier, *receiving)
        radio = radio.checked(size, self.channel.sample_rate_for(size), waveform.spacing_in_bins)
        for name, block in radio._asdict().items():
            setattr(self, name, block)
        # Last, so that a link that is refused leaves the waveform as it was.
        every = torch.arange(waveform.num_subcarriers)
        self.waveform = waveform.with_data_on(self.layout.subcarriers if self.layout else every)
        self.check_what_is_sent()

    @property
    def hardware(self) -> Hardware:
        return Hardware(*(getattr(self, name) for name in Hardware._fields))

    @torch.no_grad()
    def check_what_is_sent(self) -> None:
        """Warn of a user's part that does not do what detectors take it to, or moves the power."""
        for doubt in (*self.transmitter.flaws(), *self.doubts_about_power()):
            warnings.warn(doubt, SettingWarning, stacklevel=3)
        called = {"modulate": self.waveform, "map": self.constellation, "sample": self.channel}
        for method, part in called.items():
            if not may_stand_in(part, ["forward"], method):
                no_effect(f"{type(part).__name__}.forward", f"in a link; override {method}")

    @torch.no_grad()
    def doubts_about_power(self) -> list[str]:
        found = self.transmitter.power_doubt(), self.hardware.power_doubt(self.typical_frames)
        return [doubt for doubt in found if doubt]

    def is_as_modelled(self) -> bool:
        """Whether it sends its waveform and adds Gaussian noise, as theory takes it to."""
        ours = may_stand_in(self, ("forward", "modulate", "sent"))
        return ours and may_stand_in(self.noise, ["forward"]) and not any(self.transmitter.flaws())

    def _take_code(self, code: LDPCCode | None) -> None:
        if code is not None and code.frame_bits != self.frame_bits:
            raise InputError(
                f"the code was built for frames of {code.frame_bits} bits, "
                f"but this link's hold {self.frame_bits}"
            )
        self.code = None if code is None else code.for_constellation(self.constellation)

    def with_code(self, code: LDPCCode | None) -> "Link":
        """The same link under another code, such as ``LDPCCode(link.frame_bits)``, or none."""
        other = twin(self)
        other._take_code(code)
        return other

    @property
    def payload_bits(self) -> int:
        """Bits that errors are counted on, in one frame or codeword."""
        return self.frame_bits if self.code is None else self.code.info_bits

    @property
    def received_shape(self) -> tuple[int, ...]:
        """Of one frame."""
        size, antennas = self.waveform.num_samples, self.antennas
        return (antennas.receive, size) if antennas.is_array else (size,)

    @property
    def tap_values(self) -> int:
        """How many numbers a frame's channel has, which sizes batches."""
        size, pairs = self.waveform.num_samples, self.antennas.receive * self.antennas.transmit
        return pairs * size * max(LEAST_TAPS, len(self.channel.delays(size)))

    @property
    def frames_per_codeword(self) -> int:
        return 1 if self.code is None else self.code.length // self.frame_bits

    @property
    def code_rate(self) -> float:
        return 1.0 if self.code is None else self.code.info_bits / self.code.length

    @property
    def snr_over_ebn0_db(self) -> float:
        """SNR - Eb/N0 in dB. It pays for a pilot and its guards, but not for any prefix."""
        return 10 * math.log10(self.code_rate * (self.frame_bits / self.waveform.kept_samples))

    @property
    def title(self) -> str:
        """Such as ``nAFDM (alpha 0.85), N = 32, 4QAM, 4-path channel``."""
        waveform, alpha = self.waveform, self.waveform.value("alpha")
        pilot, framing = self.pilot, self.layout
        parts = [
            waveform.name + (f" (alpha {alpha:.4g})" if alpha < 1 else ""),
            waveform.size_in_words,
            self.constellation.name,
            self.channel.name,
            self.antennas.name,
            self.hardware.name,
            f"kappa {self.csi.kappa:g}" if self.csi.kappa else "",
            f"{pilot.name} of {100 * framing.share:.3g} %" if pilot and framing else "",
            f"LDPC ({self.code.length}, {self.code.info_bits})" if self.code else "",
        ]
        return ", ".join(filter(None, parts))

    @property
    def derived(self) -> str:
        """What a channel in physical units comes to on this link; empty for any other."""
        waveform, model = self.waveform, self.channel
        if not (text := model.derived(waveform.num_samples)):
            return ""
        text = f"{model.name}: {text}."
        slots, grid = waveform.prefixed_slots, waveform.delay_doppler_grid()
        body = slots.body if slots else grid and grid.delay_bins
        if body and (spacing := getattr(model, "spacing_in_use", None)):
            text += (
                f" channel.subcarrier_spacing_hz={spacing:g} is taken for that of the whole frame; "
                f"if it is that of one time slot, set channel.sample_rate_hz="
                f"{spacing * body:.0f} in its place."
            )
        return text

    def describe(self) -> dict[str, Any]:
        """All that the frames depend on, apart from seed and SNR."""
        described = self.transmitter.describe() | {
            "channel": self.channel.describe(),
            "csi": self.csi.describe(),
            "code": None if self.code is None else self.code.describe(),
        }
        if self.antennas.is_array:
            described["antennas"] = self.antennas.describe()
        if self.pilot is not None and self.layout is not None:
            described["pilot"] = self.pilot.describe() | {"spread": self.layout.spread.describe()}
        return described | self.hardware.describe()

    def modulate(self, bits: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Bits ``[..., frame_bits]`` to samples of mean power 1, as ideal hardware sends them.

        Those are ``[..., N]``, or ``[..., T, N]`` on an array.
        """
        bits = torch.as_tensor(bits)
        checks.last_dimension("bits", bits, self.frame_bits)
        return self.transmitter.send(bits, dtype)

    def typical_frames(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        """What :meth:`modulate` gives for some fixed random bits, at the power 1 exactly."""
        count = -(-TYPICAL_SAMPLES // (self.antennas.transmit * self.waveform.num_samples))
        # RandomState is frozen across NumPy releases.
        bits = np.random.RandomState(0).randint(2, size=(count, self.frame_bits), dtype=np.int8)
        frames = self.modulate(torch.from_numpy(bits).to(self.waveform.device), dtype)
        return frames * squared_magnitude(frames).mean().rsqrt()

    def sent(self, samples: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """What the transmitter's hardware makes of frames from :meth:`modulate`."""
        typical = partial(self.typical_frames, samples.dtype)
        return self.hardware.transmit(samples, typical, generator, self.holds_power)

    def forward(
        self,
        batch_size: int,
        snr_db: Tensor | float,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Frames:
        """Draw ``batch_size`` frames or codewords at Es/N0 ``snr_db``, a float or ``[B]``."""
        device = self.waveform.device
        payload = _random_bits(batch_size, self.payload_bits, generator).to(device)
        bits = payload if self.code is None else self.code.encode(payload)
        variance = noise_variance(torch.as_tensor(snr_db, dtype=torch.float64))
        noise_var = torch.as_tensor(variance).to(device, dtype.to_real()).expand(batch_size)
        if self.code is not None:
            noise_var = noise_var[:, None].expand(bits.shape[:-1])
        transmitter = self.transmitter
        samples, channel = self._transmit(transmitter, bits, generator, dtype)
        each = noise_var[..., None] if self.antennas.is_array else noise_var
        received = self.noise(samples, each, generator)
        known = self.csi(channel, generator)
        # Last, so that a seed gives the same bits, channels and noise as on ideal hardware.
        received = self.hardware.receive(received, generator, self.antennas.is_array)
        return Frames(payload, bits, received, known, noise_var, transmitter.framing)

    @as_written
    def _transmit(
        self, transmitter: Transmitter, bits: Tensor, generator: torch.Generator, dtype: torch.dtype
    ) -> tuple[Tensor, Channel]:
        """Both ways draw the same numbers, and agree to rounding."""
        model: Any = self.channel
        waveform, size = self.waveform, self.waveform.num_samples
        plain = not self.hardware.shapes_what_is_sent and may_stand_in(self, ("modulate", "sent"))
        on_cpu = len(bits) and generator.device.type == "cpu"
        parts = model, transmitter
        if plain and on_cpu and kernel_may_run(self.backend, parts, bits, *self.parameters()):
            from nafdm_torch.kernels.tables import is_compact
            from nafdm_torch.kernels.transmit import transmit

            if is_compact(waveform):
                gains, dopplers = model.draw_paths(bits.shape[:-1], generator, dtype)
                delays = model.delays(size)
                return transmit(waveform, self.constellation, bits, gains, delays, dopplers)
        samples = self.sent(self.modulate(bits, dtype), generator)
        channel = self.antennas.sample(model, bits.shape[:-1], size, generator, dtype)
        whole = channel.to(bits.device)
        channel = waveform.behind_prefix(whole)
        # The prefixes of time slots are received too, though a detector drops them.
        return (whole if waveform.prefixed_slots else channel).apply(samples), channel


def _random_bits(rows: int, count: int, generator: torch.Generator) -> Tensor:
    """Eight bits from each draw, since the generator is the slow part."""
    shape, device = (rows, -(-count // 8)), generator.device
    octets = torch.randint(256, shape, generator=generator, device=device)
    table = (torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device)) & 1
    words = table.to(torch.int8).view(torch.int64)[:, 0]
    return words.take(octets).view(torch.int8)[:, :count]
