"""What every detector shares: shapes, precision, memory, and the choice of backend."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.channel import Channel
from nafdm_torch.constellation import QAM
from nafdm_torch.description import Described
from nafdm_torch.detectors.detection import Detection, Layer, as_layers, decided
from nafdm_torch.detectors.networks import in_usable_precision
from nafdm_torch.detectors.observation import (
    MAX_ASSUMED_SNR,
    SINGLE_PRECISION_SNR,
    Observation,
    conditioned,
    flatten,
)
from nafdm_torch.waveforms import Waveform

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch

# What a detector that does not say is taken to hold: an inverse with its inputs.
ASSUMED_DENSE_MATRICES = 6


class Detector(Described):
    """Base class. A subclass writes :meth:`detect`, and may add a kernel in :meth:`launch`.

    Args:
        waveform: The transmitter's waveform.
        constellation: The transmitter's alphabet.
        backend: ``"auto"`` takes the compiled kernel on the CPU when no gradient is needed;
            ``"torch"`` never does.
        memory_mib: The torch path splits a batch so that its dense matrices stay within this.
    """

    #: How many complex128 N x N matrices a frame the torch path holds at its peak. Left at None,
    #: no size is refused, and a batch is split only where no gradient is taken.
    dense_matrices: int | None = None
    #: Systems are conditioned like a frame's own SNR. Above this ratio it is worked in double.
    single_precision_snr = SINGLE_PRECISION_SNR
    #: Whether the algorithm takes the channel's mean power to be 1. A batch is then scaled to that.
    needs_unit_scale = False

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
        """The compiled kernel for :meth:`detect`, with the present settings, if there is one."""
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
        shape, seen = flatten(
            self.waveform.num_subcarriers, received, self.waveform.behind_prefix(channel), noise_var
        )
        seen, delicate = conditioned(
            seen, self.max_snr(), self.single_precision_snr, self.needs_unit_scale
        )
        if len(seen.received) == 0:
            logits = seen.received.real.repeat(1, self.constellation.bits_per_symbol)
            return Detection(seen.received, logits.to(torch.int8), logits).unflattened(shape)
        return self._run(*seen, delicate | self.needs_double(), trace).unflattened(shape)

    def _run(
        self, received: Tensor, channel: Channel, noise_var: Tensor, delicate: Tensor, trace: bool
    ) -> Detection:
        compiled = self._may_compile(received, channel, noise_var, trace)
        launch = self.launch() if compiled and self._kernel_is_current() else None
        if launch is not None:
            return self._run_kernel(launch, received, channel, noise_var, delicate)
        gradients = self._needs_gradients(received, channel, noise_var)
        whole = self.dense_matrices == 0 or (gradients and self.dense_matrices is None)
        step = len(received) if whole else self.frames_at_once()
        seen = Observation(received, channel, noise_var)
        return self._run_torch(seen, step, bool(delicate.any()), trace)

    def _needs_gradients(self, received: Tensor, channel: Channel, noise_var: Tensor) -> bool:
        inputs = (received, channel.taps, noise_var, *self.parameters())
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)

    def _may_compile(
        self, received: Tensor, channel: Channel, noise_var: Tensor, trace: bool
    ) -> bool:
        allowed = self.backend == "auto" and received.is_cpu and not trace
        return allowed and not self._needs_gradients(received, channel, noise_var)

    def _run_kernel(
        self,
        launch: "Launch",
        received: Tensor,
        channel: Channel,
        noise_var: Tensor,
        delicate: Tensor,
    ) -> Detection:
        """Kernels know the default labels alone."""
        qam = self.constellation
        if qam.labels == "default":
            return Detection(*launch.run(received, channel, noise_var, delicate))
        symbols, _, logits = launch.run(received / qam.turn, channel, noise_var, delicate)
        return decided((Layer(qam.from_default_labels(logits), symbols),), qam, False)

    def _kernel_is_current(self) -> bool:
        """False for a subclass that rewrites ``detect`` and inherits the old algorithm's kernel."""
        owner = next(c for c in type(self).__mro__ if {"detect", "launch"} & vars(c).keys())
        return "launch" in vars(owner)

    def frames_at_once(self) -> int:
        """How many the torch path takes within ``memory_mib``. One that cannot fit is refused."""
        size = self.waveform.num_subcarriers
        checks.fits_in_memory(
            f"{type(self).__name__} with dense matrices at num_subcarriers={size}",
            16 * (self.dense_matrices or 0) * size**2,
            "lower num_subcarriers, or use windowed_ep, unfolded_vamp or soft_id, which need none",
        )
        per_frame = 16 * (self.dense_matrices or ASSUMED_DENSE_MATRICES) * size**2
        return max(1, int(self.memory_mib * 2**20 / per_frame))

    def _run_torch(self, seen: Observation, step: int, double: bool, trace: bool) -> Detection:
        dtype, parts = seen.received.dtype, []
        for start in range(0, len(seen.received), step):
            part = seen.part(slice(start, start + step)).to(torch.complex128 if double else dtype)
            answer = in_usable_precision(self, "detect", part)
            stages = as_layers(answer, self.constellation, part.received, type(self).__name__)
            parts.append(stages if trace else stages[-1:])
        layers = tuple(
            Layer(
                torch.cat([layer.logits for layer in same]).to(dtype.to_real()),
                torch.cat([layer.equalized for layer in same]).to(dtype),
                same[0].supervised,
            )
            for same in zip(*parts, strict=True)
        )
        return decided(layers, self.constellation, trace)
