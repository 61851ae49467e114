"""Unrolled expectation propagation over the real axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.costs import Cost, Steps, ep_layers
from nafdm_torch.detectors.common.detection import Detection, Layer, combined, decided
from nafdm_torch.detectors.common.learned import LearnedDetector
from nafdm_torch.detectors.common.linear import matched_filter, real_system
from nafdm_torch.detectors.common.observation import Observation
from nafdm_torch.detectors.common.propagation import EPLayers
from nafdm_torch.detectors.common.propagation import gaussian_posterior as gaussian_posterior
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch

# The shipped weights' logits are true up to the first. Beyond it, the true ones grow as a logarithm
# with the second as its scale. Both were fitted on the paper's link near 11 dB.
TRUSTED_LOGIT, DOUBT_SCALE = 6.0, 3.2


class UnfoldedEP(EPLayers, LearnedDetector):
    """Real-valued expectation propagation. Untrained, it is the textbook algorithm.

    Each axis has a Gaussian stand-in for its discrete prior, with precision lambda and mean
    gamma / lambda. A layer solves the Gaussian system, divides each stand-in out to get that
    axis's cavity, and refits it to the mean and variance of the cavity on the true levels.

    Learned in each layer: the damping, scales on the cavity's and the fitted variance, and the
    floors. Learned once: the first stand-in's precision. Each start value below is one number, or
    one for each layer but the last. A network goes in through :meth:`score_levels`.

    Args:
        iterations: Layers, each with one matrix inverse.
        damping: The refit's share.
        variance_floor: Least fitted variance, in squared half-spacings.
        relative_floor: Share of the cavity's variance that is added to the fitted one.
        negative_precision: A refit can come out with a negative precision. ``"drop"`` keeps the
            old stand-in, as the textbook does. ``"clip"`` raises it to a learned least precision
            and still matches the mean, which is continuous and trains better.
        calibrated: Draw in the large logits, which are too confident. No decision changes without
            a prior.
    """

    start_values = ("damping", "variance_floor", "relative_floor")
    later_options: ClassVar = {"calibrated": False}
    algorithm = ("detect", "propagate", "score_levels")
    dense_matrices = 16
    leaves_only_noise = True
    # Its variances are differences of entries of an inverse, which costs another digit.
    single_precision_snr = 1e3

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int = 5,
        damping: float | Sequence[float] = 0.1,
        variance_floor: float | Sequence[float] = 1e-6,
        relative_floor: float | Sequence[float] = 1e-12,
        negative_precision: str = "drop",
        calibrated: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self._add_layers(iterations, damping, variance_floor, relative_floor, negative_precision)
        self.calibrated = checks.flag("calibrated", calibrated)

    @as_written
    def detect(
        self, received: Tensor, channel: Channel, noise_var: Tensor, prior: Tensor | None = None
    ) -> list[Layer]:
        qam = self.constellation
        system = matched_filter(self.waveform, received, channel)
        gram, matched = real_system(*system, qam.num_axes, qam.turn)
        *earlier, last = self.propagate(qam, gram, matched, noise_var, prior)
        return [*earlier, _drawn_in(last, prior) if self.calibrated else last]

    def cost(self, steps: Steps) -> Cost:
        block = self._block()
        if (count := self.waveform.num_subcarriers // block.num_subcarriers) > 1:
            size = block.num_samples
            steps = steps._replace(size=size, subcarriers=size, transform=steps.transform / count)
        layers = ep_layers(self.constellation, steps.symbols, self.iterations)
        return Cost(count * (steps.system + layers), advice=steps.dense_advice * (count == 1))

    def _block(self) -> Waveform:
        """Time slots that share no symbol are systems of their own, and the kernel takes each."""
        return self.waveform.slot_waveform() or self.waveform

    def run_compiled(
        self, seen: Observation, delicate: Tensor, prior: Tensor | None
    ) -> Detection | None:
        if self.waveform.slot_waveform() is None:
            found = super().run_compiled(seen, delicate, prior)
        else:
            found = self._slot_by_slot(seen, delicate, prior)
        if found is None or not self.calibrated:
            return found
        return decided((_drawn_in(found.stages[-1], prior),), self.constellation, False)

    def _slot_by_slot(
        self, seen: Observation, delicate: Tensor, prior: Tensor | None
    ) -> Detection | None:
        slots, launch = self.waveform.prefixed_slots, self.launch()
        assert slots is not None
        each, count, streams = seen.by_slot(slots), slots.number, seen.channel.num_streams
        if launch is None or not launch.serves(each.channel, prior):
            return None

        def swapped(values: Tensor, outer: int, inner: int) -> Tensor:
            return values.reshape(len(delicate), outer, inner, -1).transpose(1, 2).flatten(1)

        known = None if prior is None else swapped(prior, streams, count).view(len(each[0]), -1)
        found = self._run_kernel(launch, each, delicate.repeat_interleave(count), known, slots.body)
        return combined([found], lambda values: swapped(values, count, streams))

    def launch(self) -> "Launch | None":
        from nafdm_torch.kernels.ep import bind_ep

        return bind_ep(self._block(), self.constellation, self.kernel_settings())


def _drawn_in(layer: Layer, prior: Tensor | None) -> Layer:
    own = layer.logits if prior is None else layer.logits - prior
    excess = (own.abs() - TRUSTED_LOGIT).relu()
    cut = own.sign() * (excess - DOUBT_SCALE * torch.log1p(excess / DOUBT_SCALE))
    return layer._replace(logits=layer.logits - cut)
