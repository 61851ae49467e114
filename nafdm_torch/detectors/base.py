"""What every detector shares: shapes, precision, memory, and the choice of backend."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.block import Block
from nafdm_torch.channels.channel import Channel, broadcast
from nafdm_torch.constellation import QAM
from nafdm_torch.errors import InputError
from nafdm_torch.waveforms import Waveform

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch

SINGLE_PRECISION_POWER = (1e-6, 1e6)
# Double precision needs the same margin, so no detector assumes a frame cleaner than 120 dB.
MAX_ASSUMED_SNR = 1e12
MIN_NOISE_VAR = 1e-30


class Layer(NamedTuple):
    """One stage of a detector, for training and for inspection.

    Attributes:
        logits: ``[..., N * bits_per_symbol]``.
        equalized: The soft symbols that the logits were read from, ``[..., N]``.
        supervised: Whether training puts its loss on this stage. It always does on the last.
    """

    logits: Tensor
    equalized: Tensor
    supervised: bool = False


@dataclass(frozen=True)
class Detection:
    """A detector's answer.

    Attributes:
        symbols: Decided constellation points, ``[..., N]``.
        bits: Their labels as int8, ``[..., N * bits_per_symbol]``.
        logits: log P(1)/P(0), positive exactly where ``bits`` is 1.
        layers: Every stage in order, if the call asked for ``trace=True``.
        budget_hit: ``[...]``, true where a search was cut short; None for other detectors.
    """

    symbols: Tensor
    bits: Tensor
    logits: Tensor
    layers: tuple[Layer, ...] = ()
    budget_hit: Tensor | None = None


class Detector(Block):
    """Base class. A subclass writes :meth:`detect`, and may add a kernel in :meth:`launch`.

    Args:
        waveform: The transmitter's waveform.
        constellation: The transmitter's alphabet.
        backend: ``"auto"`` takes the compiled kernel on the CPU when no gradient is needed;
            ``"torch"`` never does.
        memory_mib: The torch path splits a batch so that its dense matrices stay within this.
    """

    #: How many complex128 N x N matrices a frame the torch path holds at its peak.
    dense_matrices = 6
    #: Systems are conditioned like a frame's own SNR. Above this ratio it is worked in double.
    single_precision_snr = 1e4

    def __init__(
        self, waveform: Waveform, constellation: QAM, backend: str = "auto", memory_mib: float = 512
    ) -> None:
        super().__init__()
        self.waveform = waveform
        self.constellation = constellation
        self.backend = checks.one_of("backend", backend, ("auto", "torch"))
        self.memory_mib = checks.positive_number("memory_mib", memory_mib)

    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> Tensor | list[Layer]:
        """The algorithm, on a flat batch: its logits, or all its stages with the answer last.

        Args:
            received: ``[B, N]``.
            channel: Batch shape ``[B]``, in the same precision.
            noise_var: Positive, ``[B]``.
        """
        raise NotImplementedError

    def launch(self) -> "Launch | None":
        """The compiled twin of :meth:`detect`, bound to the present settings, if there is one."""
        return None

    def max_snr(self) -> float:
        """The highest ratio of a frame's channel power to noise that the detector assumes."""
        return MAX_ASSUMED_SNR

    def needs_double(self) -> bool:
        """Whether the settings are too delicate for single precision at any SNR."""
        return False

    def forward(
        self, received: Tensor, channel: Channel, noise_var: Tensor | float, trace: bool = False
    ) -> Detection:
        """Detect frames.

        Args:
            received: Time samples r without the prefix, ``[..., N]``.
            channel: What the receiver knows of each frame's channel.
            noise_var: sigma^2 per complex sample, a float or ``[...]``.
            trace: Also return every stage, which takes the torch path.
        """
        shape, received, channel, noise_var = self._flatten(received, channel, noise_var)
        power = channel.power()
        noise_var = torch.maximum(noise_var, power / self.max_snr()).clamp_min(MIN_NOISE_VAR)
        for name, total in (("received", received.sum()), ("channel", power.sum())):
            if not torch.isfinite(total):
                raise InputError(f"{name} holds NaN or infinite values")
        low, high = SINGLE_PRECISION_POWER
        delicate = (power > self.single_precision_snr * noise_var) | (power < low) | (power > high)
        delicate |= self.needs_double()

        if len(received) == 0:
            logits = received.real.repeat(1, self.constellation.bits_per_symbol)
            found = Detection(received, logits.to(torch.int8), logits)
        else:
            found = self._run(received, channel, noise_var, delicate, trace)

        def restore(flat: Tensor) -> Tensor:
            return flat.reshape((*shape, *flat.shape[1:]))

        return Detection(
            restore(found.symbols),
            restore(found.bits),
            restore(found.logits),
            tuple(Layer(restore(a), restore(b), flag) for a, b, flag in found.layers),
            None if found.budget_hit is None else restore(found.budget_hit),
        )

    def _flatten(
        self, received: Tensor, channel: Channel, noise_var: Tensor | float
    ) -> tuple[torch.Size, Tensor, Channel, Tensor]:
        size = self.waveform.num_subcarriers
        checks.last_dimension("received (without its prefix)", received, size)
        if channel.num_samples != size:
            raise InputError(f"the channel has {channel.num_samples} samples, the waveform {size}")
        received = received.to(torch.promote_types(received.dtype, torch.complex64))
        variance = torch.as_tensor(noise_var, dtype=received.real.dtype, device=received.device)
        if not (torch.isfinite(variance) & (variance >= 0)).all():
            raise InputError("noise_var must be finite and 0 or more")
        shape = broadcast(
            "the batches of received, channel and noise_var",
            received.shape[:-1],
            channel.batch_shape,
            variance.shape,
        )
        count, taps = math.prod(shape), channel.taps.to(received.device, received.dtype)
        return (
            shape,
            received.expand(*shape, size).reshape(count, size),
            channel.with_taps(taps.expand(*shape, -1, -1).reshape(count, *taps.shape[-2:])),
            variance.expand(shape).reshape(count),
        )

    def _run(
        self, received: Tensor, channel: Channel, noise_var: Tensor, delicate: Tensor, trace: bool
    ) -> Detection:
        inputs = (received, channel.taps, noise_var, *self.parameters())
        gradients = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        compiled = self.backend == "auto" and received.is_cpu and not gradients and not trace
        launch = self.launch() if compiled and self._kernel_is_current() else None
        if launch is not None:
            return Detection(*launch.run(received, channel, noise_var, delicate))
        return self._run_torch(received, channel, noise_var, bool(delicate.any()), trace)

    def _kernel_is_current(self) -> bool:
        """False for a subclass that rewrites ``detect`` and inherits the old algorithm's kernel."""
        owner = next(c for c in type(self).__mro__ if {"detect", "launch"} & vars(c).keys())
        return "launch" in vars(owner)

    def _frames_at_once(self) -> int:
        size = self.waveform.num_subcarriers
        per_frame = 16 * self.dense_matrices * size**2
        checks.fits_in_memory(
            f"{type(self).__name__} with dense matrices at num_subcarriers={size}",
            per_frame,
            "lower num_subcarriers, or use the compiled MMSE, ID or soft ID",
        )
        return max(1, int(self.memory_mib * 2**20 / per_frame))

    def _run_torch(
        self, received: Tensor, channel: Channel, noise_var: Tensor, double: bool, trace: bool
    ) -> Detection:
        dtype, step = received.dtype, self._frames_at_once()
        working = torch.complex128 if double else dtype
        parts = []
        for start in range(0, len(received), step):
            part = slice(start, start + step)
            stages = self.detect(
                received[part].to(working),
                channel[part].to(working),
                noise_var[part].to(working.to_real()),
            )
            if isinstance(stages, Tensor):
                stages = [Layer(stages, self.constellation.soft_symbols(stages))]
            parts.append(stages if trace else stages[-1:])
        layers = tuple(
            Layer(
                torch.cat([layer.logits for layer in same]).to(dtype.to_real()),
                torch.cat([layer.equalized for layer in same]).to(dtype),
                same[0].supervised,
            )
            for same in zip(*parts, strict=True)
        )
        logits = layers[-1].logits
        bits = (logits > 0).to(torch.int8)
        return Detection(self.constellation.decide(logits), bits, logits, layers if trace else ())
