"""Additive white Gaussian noise."""

import torch
from torch import Tensor, nn


def noise_variance(snr_db: Tensor | float) -> Tensor | float:
    """sigma^2 per complex sample, for symbols and a channel of unit mean energy."""
    return 10 ** (-snr_db / 10)


class AWGN(nn.Module):
    """Adds CN(0, sigma^2) to every sample."""

    def forward(
        self, samples: Tensor, noise_var: Tensor | float, generator: torch.Generator
    ) -> Tensor:
        """``samples`` is ``[..., N]``, and ``noise_var`` a float or ``[...]``."""
        noise = torch.randn(
            samples.shape, dtype=samples.dtype, generator=generator, device=generator.device
        ).to(samples.device)
        variance = torch.as_tensor(noise_var, dtype=noise.real.dtype, device=samples.device)
        return samples + variance.sqrt()[..., None] * noise
