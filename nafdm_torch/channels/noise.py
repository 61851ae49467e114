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
        variance = torch.as_tensor(noise_var, dtype=torch.float64, device=samples.device)
        samples = samples.to(torch.promote_types(samples.dtype, torch.complex64)).resolve_conj()
        parts = torch.view_as_real(samples)
        noise = torch.randn(
            parts.shape, dtype=parts.dtype, generator=generator, device=generator.device
        )
        deviation = (variance / 2).sqrt().to(parts.dtype)[..., None, None]
        return torch.view_as_complex(parts.addcmul(noise.to(parts.device), deviation).contiguous())
