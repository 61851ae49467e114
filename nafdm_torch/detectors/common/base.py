"""What every detector shares: shapes, precision, memory, and the choice of backend."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from nafdm_torch import checks, metering
from nafdm_torch.channels.channel import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.description import Described
from nafdm_torch.detectors.common.costs import Cost, Steps, charged_frames
from nafdm_torch.detectors.common.detection import Detection, Layer, as_layers, decided
from nafdm_torch.detectors.common.observation import (
    MAX_ASSUMED_SNR,
    SINGLE_PRECISION_SNR,
    Observation,
    conditioned,
)
from nafdm_torch.detectors.common.precision import Precision
from nafdm_torch.detectors.common.priors import MAX_PRIOR, flat_prior, no_prior, takes_prior
from nafdm_torch.errors import InputError
from nafdm_torch.stock import is_ours, kernel_may_run, may_stand_in
from nafdm_torch.transforms import as_written, needs_derivatives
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

    #: How many complex128 K x K matrices a frame the torch path holds at its peak. Left at None,
    #: no size is refused, and a batch is split only where no gradient is taken.
    dense_matrices: int | None = None
    #: Systems are conditioned like a frame's own SNR. Above this ratio it is worked in double.
    single_precision_snr = SINGLE_PRECISION_SNR
    #: Whether the algorithm takes the channel's mean power to be 1. A batch is then scaled to that.
    needs_unit_scale = False
    #: Whether it errs so rarely that a receiver can take what its symbols leave for noise.
    leaves_only_noise = False
    #: Whether it works one axis at a time, so that the points must be those of plain QAM.
    needs_square_qam: Any = False
    #: The methods and layers that the algorithm is made of. Whoever overrides or replaces one has
    #: another algorithm, so the kernel and the cost that it inherits are not used.
    algorithm: ClassVar[tuple[str, ...]] = ("detect",)

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        backend: str = "auto",
        memory_mib: float = 512,
    ) -> None:
        super().__init__()
        self.waveform = waveform
        self.constellation = constellation
        self.backend = checks.one_of("backend", backend, ("auto", "torch"))
        self.memory_mib = checks.positive_number("memory_mib", memory_mib)
        self._precision = Precision()

    def detect(
        self, received: Tensor, channel: Channel, noise_var: Tensor
    ) -> Tensor | list[Layer] | Detection:
        """The whole algorithm, on a flat batch: its logits, or all its stages with the answer last.

        A detector that can use a prior has the further argument ``prior=None``.

        Args:
            received: ``[B, N]``, or ``[B, R, N]`` on an array.
            channel: Batch shape ``[B]``, in the same precision.
            noise_var: Positive, ``[B]``.
        """
        raise NotImplementedError

    def launch(self) -> "Launch | None":
        """The compiled kernel for :meth:`detect`, with the present settings, if there is one."""
        return None

    def run_compiled(
        self, seen: Observation, delicate: Tensor, prior: Tensor | None
    ) -> Detection | None:
        """What :meth:`detect` gives, by the kernel of :meth:`launch`; None if there is none.

        Override it where the compiled form is more than one kernel.

        Args:
            seen: The three arguments of :meth:`detect`, on the CPU.
            delicate: ``[B]``: the frames that need double precision.
            prior: As for :meth:`detect`.
        """
        launch = self.usable_launch()
        if launch is None or not launch.serves(seen.channel, prior):
            return None
        return self._run_kernel(launch, seen, delicate, prior, self.waveform.num_subcarriers)

    def usable_launch(self) -> "Launch | None":
        """:meth:`launch`, if that serves the waveform."""
        launch, slots = self.launch(), self.waveform.prefixed_slots
        return None if launch and slots and not launch.takes_slots else launch

    def may_compile(self, *inputs: Tensor | None) -> bool:
        """Whether a kernel that it inherits or has may stand in for :meth:`detect`."""
        parts = self.waveform, self.constellation
        current = self._is_current("launch", "run_compiled")
        return current and kernel_may_run(self.backend, parts, *inputs, *self.parameters())

    def rough(self) -> "Detector":
        """A quicker form on the same weights, for a first look at badly distorted frames."""
        return self

    def cost(self, steps: Steps) -> Cost | None:
        """Of one frame. With None, the torch operations are counted, and the time is measured."""
        return None

    def max_streams(self, antennas: int) -> float:
        """How many it can tell apart with this many receive antennas."""
        return math.inf

    def max_snr(self) -> float:
        """The highest ratio of a frame's channel power to noise that the detector assumes."""
        return MAX_ASSUMED_SNR

    def needs_double(self) -> bool:
        """Whether the settings are too delicate for single precision at any SNR."""
        return False

    def forward(
        self,
        received: Tensor,
        channel: Channel,
        noise_var: Tensor | float,
        trace: bool = False,
        prior: Tensor | None = None,
    ) -> Detection:
        """Detect frames.

        Args:
            received: Time samples r without the prefix, ``[..., N]``; on an array ``[..., R, N]``.
            channel: What the receiver knows of each frame's channel.
            noise_var: sigma^2 per complex sample, a float or ``[...]``.
            trace: Also return every stage, which takes the torch path.
            prior: Logits of what is known already, in the shape of the answer's, which include
                them.
        """
        if prior is not None and not takes_prior(self.detect):
            raise no_prior(type(self).__name__)
        self.check_link(channel.num_antennas, channel.num_streams)
        qam, channel = self.constellation, self.waveform.behind_prefix(channel)
        shape, seen = Observation.of(self.waveform.num_samples, received, channel, noise_var)
        seen = seen._replace(received=self.waveform.without_prefixes(seen.received))
        seen, delicate = conditioned(
            seen, self.max_snr(), self.single_precision_snr, self.needs_unit_scale
        )
        symbols_shape = seen.symbols_shape(self.waveform)
        width = symbols_shape[1] * qam.bits_per_symbol
        if len(seen.received) == 0:
            symbols = seen.received.new_empty(symbols_shape)
            logits = seen.noise_var.new_empty(0, width)
            return Detection(symbols, logits.to(torch.int8), logits).unflattened(shape)
        delicate = delicate | self.needs_double()
        if prior is None:
            return self._answer(seen, delicate, trace, None).unflattened(shape)
        prior = flat_prior(prior, shape, width, seen.noise_var)
        held = prior.clamp(-MAX_PRIOR, MAX_PRIOR)
        found = self._answer(seen, delicate, trace, held)
        if not torch.equal(held, prior):
            whole = tuple(one._replace(logits=one.logits + (prior - held)) for one in found.stages)
            found = replace(decided(whole, qam, trace), budget_hit=found.budget_hit)
        return found.unflattened(shape)

    def check_link(self, antennas: int, streams: int) -> None:
        """Refuse an alphabet that it cannot take, and more than :meth:`max_streams`."""
        if self.needs_square_qam and not self.constellation.is_square:
            raise InputError(
                f"{type(self).__name__} decides one axis at a time, so it needs plain QAM and not "
                f"{self.constellation.name}; use mmse, soft_id, unfolded_ep or beam_search"
            )
        if streams > (most := self.max_streams(antennas)):
            raise InputError(
                f"{type(self).__name__} cannot tell {streams} streams apart at {antennas} x "
                f"{streams} antennas; set antennas.transmit={most}, or use mmse, unfolded_pic, "
                "unfolded_ep, unfolded_vamp, windowed_ep, beam_search or sphere"
            )

    def known_cost(self, steps: Steps) -> Cost | None:
        """:meth:`cost`, unless that is inherited from another algorithm."""
        return self.cost(steps) if self._is_current("cost") else None

    def frames_at_once(self, antennas: int = 1, streams: int = 1) -> int:
        """How many the torch path takes within ``memory_mib``. One that cannot fit is refused."""
        size = self.waveform.num_subcarriers
        matrix = 16 * size * max(size, self.waveform.num_samples) * streams * max(streams, antennas)
        checks.fits_in_memory(
            f"{type(self).__name__} with dense matrices at num_subcarriers={size}"
            + f" on {antennas} x {streams} antennas" * (antennas * streams > 1),
            (self.dense_matrices or 0) * matrix,
            "lower num_subcarriers, or use windowed_ep, unfolded_vamp or soft_id, which need none",
        )
        per_frame = (self.dense_matrices or ASSUMED_DENSE_MATRICES) * matrix
        return max(1, int(self.memory_mib * 2**20 / per_frame))

    def _is_current(self, *methods: str) -> bool:
        """Whether one of these was written with the last change to the algorithm, or after it."""
        if not all(is_ours(self._modules[name]) for name in self._modules.keys() & self.algorithm):
            return False
        # A wrapper round one object's detect, which watches its calls, is no other algorithm.
        patched = vars(self).keys() & {*self.algorithm, *methods} - {"detect"}
        return may_stand_in(self if patched else type(self), self.algorithm, *methods)

    def _charged(self, channel: Channel, exact: bool) -> AbstractContextManager[None]:
        """Where more comes on top of a detector's cost, that cost is still what its kernel does."""
        if (meter := metering.running.get()) is not None:
            cost = self.known_cost(Steps.between(self.waveform, channel, meter.transform))
            if cost is not None and (cost.exact or not exact):
                return charged_frames(self.waveform, channel, lambda _: cost.multiplications)
        return nullcontext()

    def _answer(
        self, seen: Observation, delicate: Tensor, trace: bool, prior: Tensor | None
    ) -> Detection:
        received, channel, noise_var = seen
        inputs = received, channel.taps, noise_var, prior
        with self._charged(channel, exact=True):
            if not trace and (found := self._compiled(seen, delicate, prior)) is not None:
                return found
            gradients = needs_derivatives(*inputs, *self.parameters())
            whole = self.dense_matrices == 0 or (gradients and self.dense_matrices is None)
            pairs = channel.num_antennas, channel.num_streams
            step = len(received) if whole else self.frames_at_once(*pairs)
            return self._run_torch(seen, step, bool(delicate.any()), trace, prior)

    @as_written
    def _compiled(
        self, seen: Observation, delicate: Tensor, prior: Tensor | None
    ) -> Detection | None:
        inputs = seen.received, seen.channel.taps, seen.noise_var, prior
        known = seen.channel.suits_kernels() and self.may_compile(*inputs)
        return self.run_compiled(seen, delicate, prior) if known else None

    def _run_kernel(
        self, launch: "Launch", seen: Observation, delicate: Tensor, prior: Tensor | None, size: int
    ) -> Detection:
        """Kernels know the default labels alone."""
        qam = self.constellation
        with self._charged(seen.channel, exact=False):
            if qam.labels == "default":
                return Detection(*launch.run(*seen, delicate, prior, size))
            prior = None if prior is None else qam.to_default_labels(prior)
            seen = seen._replace(received=seen.received / qam.turn)
            symbols, _, logits = launch.run(*seen, delicate, prior, size)
            return decided((Layer(qam.from_default_labels(logits), symbols),), qam, False)

    def _run_torch(
        self, seen: Observation, step: int, double: bool, trace: bool, prior: Tensor | None
    ) -> Detection:
        dtype, parts, hits = seen.received.dtype, [], []
        for start in range(0, len(seen.received), step):
            chosen = slice(start, start + step)
            part = seen.part(chosen).to(torch.complex128 if double else dtype)
            known = None if prior is None else prior[chosen]
            answer = part.given_to(self, self.detect, self._precision, known)
            if isinstance(answer, Detection):
                hits += [] if answer.budget_hit is None else [answer.budget_hit]
                answer = answer.stages
            shape = part.symbols_shape(self.waveform)
            stages = as_layers(answer, self.constellation, shape, type(self).__name__)
            parts.append(stages if trace else stages[-1:])
        layers = tuple(
            Layer(
                torch.cat([layer.logits for layer in same]).to(dtype.to_real()),
                torch.cat([layer.equalized for layer in same]).to(dtype),
                same[0].supervised,
            )
            for same in zip(*parts, strict=True)
        )
        found = decided(layers, self.constellation, trace)
        return replace(found, budget_hit=torch.cat(hits)) if hits else found
