"""The linear MMSE detector."""

from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import ORDERS, QAM, Constellation
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.linear import MIN_GAIN
from nafdm_torch.detectors.common.priors import least_variance, prior_moments, prior_scores
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import ici_power

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch


class MMSE(Detector):
    """Equalise in time, demodulate, and take the nearest point. The ICI stays in.

    The logits treat the ICI and the equaliser's error as Gaussian, with one variance a stream.
    With a prior, its mean symbols are cancelled first, and the filter is for what they leave.

    Args:
        unbiased: Divide by the frame's mean gain 1 - mse before deciding. The paper does not;
            for BPSK and 4QAM the decisions are the same.
        max_log: Keep only the largest term in the sums of each logit. None does so on the points
            of square QAM, where that costs a decoder next to nothing, and not on any others.
    """

    later_options: ClassVar = {"max_log": True}
    dense_matrices = 0

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        unbiased: bool = True,
        max_log: bool | None = None,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.unbiased = checks.flag("unbiased", unbiased)
        max_log = _is_like_square_qam(constellation) if max_log is None else max_log
        self.max_log = self.options["max_log"] = checks.flag("max_log", max_log)

    @as_written
    def detect(
        self, received: Tensor, channel: Channel, noise_var: Tensor, prior: Tensor | None = None
    ) -> list[Layer]:
        system, qam = LinearSystem(self.waveform, channel), self.constellation
        known, mean = prior_scores(qam, prior, noise_var), received.new_zeros(())
        doubt = noise_var.new_ones(len(received), system.num_streams)
        if prior is not None:
            mean, doubt = prior_moments(qam, known, system.num_streams)
            received = received - system.apply(mean)
            doubt = doubt.clamp_min(least_variance(qam))
        update, mse = system.equalize(received, noise_var, doubt, self.backend)
        gain, ici = (1 - mse).clamp_min(MIN_GAIN), ici_power(self.waveform).to(mse)
        equalized = mean + (update / system.per_symbol(gain) if self.unbiased else update)
        weight = 1 / system.per_symbol(doubt * ((1 + ici) * mse / gain + ici))[..., None]
        scores = qam.level_scores(qam.to_axes(equalized) * weight, weight) + known
        return [Layer(qam.bit_logits(scores, self.max_log), equalized)]

    def cost(self, steps: Steps) -> Cost:
        return Cost(steps.equalizer + steps.decisions(self.constellation))

    def launch(self) -> "Launch":
        from nafdm_torch.kernels.mmse import bind_mmse

        qam = self.constellation
        return bind_mmse(
            self.waveform, qam, self.unbiased, self.max_log, MIN_GAIN, least_variance(qam)
        )


def _is_like_square_qam(alphabet: Constellation) -> bool:
    if alphabet.order not in ORDERS or alphabet.learned_positions() is not None:
        return False
    plain = QAM(alphabet.order)
    return isinstance(alphabet, QAM) or torch.allclose(
        alphabet.points.to(plain.points), plain.points, 0, 1e-5
    )
