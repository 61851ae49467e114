"""The linear MMSE detector."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors.base import Detector
from nafdm_torch.detectors.detection import Layer
from nafdm_torch.detectors.linear import MIN_GAIN, equalize
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import ici_power

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch


class MMSE(Detector):
    """Equalise in time, demodulate, and take the nearest point. The ICI stays in.

    The logits treat the ICI and the equaliser's error as Gaussian, with one variance a frame.

    Args:
        unbiased: Divide by the frame's mean gain 1 - mse before deciding. The paper does not;
            for BPSK and 4QAM the decisions are the same.
    """

    dense_matrices = 6

    def __init__(
        self, waveform: Waveform, constellation: QAM, unbiased: bool = True, **options: Any
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.unbiased = checks.flag("unbiased", unbiased)

    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        equalized, mse = equalize(self.waveform, received, channel, noise_var)
        gain = (1 - mse).clamp_min(MIN_GAIN)
        ici = ici_power(self.waveform).to(mse)
        if self.unbiased:
            equalized = equalized / gain
        variance = (1 + ici) * mse / gain + ici
        return [Layer(self.constellation.demap(equalized, variance, max_log=True), equalized)]

    def launch(self) -> "Launch":
        from nafdm_torch.kernels.mmse import bind_mmse

        return bind_mmse(self.waveform, self.constellation, self.unbiased, MIN_GAIN)
