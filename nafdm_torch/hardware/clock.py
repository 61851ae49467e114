"""A receiver that samples at other instants than the transmitter's."""

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.description import Described
from nafdm_torch.waveforms.fourier import phasor

MAX_DRIFT_PPM = 1e4


class Clock(Described):
    """Takes sample n at the time n + timing_error + n drift_ppm / 10^6, under the ideal pulse.

    The frame is taken to repeat, and the drift starts anew in each frame.

    Args:
        timing_error: How late the first sample is taken, in samples.
        drift_ppm: How much longer the receiver's sample period is, in millionths.
    """

    def __init__(self, timing_error: float = 0.0, drift_ppm: float = 0.0) -> None:
        super().__init__()
        most = checks.MAX_DELAY
        self.timing_error = checks.real_number("timing_error", timing_error, -most, most)
        self.drift_ppm = checks.real_number("drift_ppm", drift_ppm, -MAX_DRIFT_PPM, MAX_DRIFT_PPM)
        self.options.update(timing_error=self.timing_error, drift_ppm=self.drift_ppm)

    @property
    def name(self) -> str:
        words = {"timing_error": "timing error of {:g} samples", "drift_ppm": "drift of {:g} ppm"}
        given = self.options
        return ", ".join(text.format(given[key]) for key, text in words.items() if given[key])

    def forward(self, samples: Tensor) -> Tensor:
        """Frames ``[..., N]``."""
        if not samples.numel():
            return samples
        size = samples.shape[-1]
        spectrum = torch.fft.fftshift(torch.fft.fft(samples, norm="forward"), -1)
        index = torch.arange(size, dtype=torch.float64, device=samples.device)
        rate, lowest = (1 + self.drift_ppm / 1e6) / size, size // 2

        def turned(turns: Tensor) -> Tensor:
            return phasor(turns).to(spectrum.dtype)

        # Bluestein's k n = (k^2 + n^2 - (n - k)^2) / 2 makes the sum over k a convolution.
        before = turned(rate * index**2 / 2 + (index - lowest) * self.timing_error / size)
        kernel = turned(-rate * torch.cat([index, index - size]) ** 2 / 2)
        summed = torch.fft.ifft(torch.fft.fft(spectrum * before, 2 * size) * torch.fft.fft(kernel))
        return summed[..., :size] * turned(rate * index * (index / 2 - lowest))
