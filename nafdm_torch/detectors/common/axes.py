"""A link over its real axes, as most published detectors are written."""

from typing import NamedTuple

import torch
from torch import Tensor

from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.detection import Layer


class RealSystem(NamedTuple):
    """y = F x + noise, for B frames of n real axes. A symbol's two are next to each other.

    Each frame is scaled so that the columns of F have a mean energy of 1.

    Attributes:
        matrix: F, ``[B, m, n]``.
        observed: y, ``[B, m]``.
        noise: The variance of each entry of y, ``[B, 1]``.
        constellation: Square QAM. The Q levels of an axis are its ``levels()``.
    """

    matrix: Tensor
    observed: Tensor
    noise: Tensor
    constellation: Constellation

    @classmethod
    def of(
        cls, link: Tensor, received: Tensor, noise_var: Tensor, qam: Constellation
    ) -> "RealSystem":
        """From the complex ``[B, M, K]`` and ``[B, M]``."""
        link = link * qam.turn
        columns = torch.stack([link, 1j * link][: qam.num_axes], -1).flatten(2)
        matrix = torch.cat([columns.real, columns.imag], 1)
        energy = matrix.square().sum(1).mean(1, keepdim=True).maximum(1e-6 * noise_var[:, None])
        observed, scale = torch.cat([received.real, received.imag], 1), energy.rsqrt()
        return cls(
            matrix * scale[..., None], observed * scale, noise_var[:, None] / 2 / energy, qam
        )

    def gram(self) -> Tensor:
        """F^T F, ``[B, n, n]``."""
        return self.matrix.mT @ self.matrix

    def matched(self) -> Tensor:
        """F^T y, ``[B, n]``."""
        return (self.observed[:, None] @ self.matrix)[:, 0]

    def scores(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The log-likelihoods ``[B, n, Q]`` of the levels under Gaussians, up to a constant."""
        levels = self.constellation.levels(mean)
        return (mean[..., None] - levels / 2) * levels / variance[..., None]

    def moments(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each axis under such scores."""
        mean, variance = self.constellation.moments(self._by_symbol(scores))
        return mean.flatten(1), variance.flatten(1)

    def layer(self, scores: Tensor, mean: Tensor) -> Layer:
        """With the bits' logits under the scores, and the soft symbols that they were read from."""
        qam, like = self.constellation, self.observed
        logits = qam.bit_logits(self._by_symbol(scores.to(like)))
        return Layer(logits, qam.from_axes(self._by_symbol(mean.to(like))))

    def _by_symbol(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (-1, self.constellation.num_axes))
