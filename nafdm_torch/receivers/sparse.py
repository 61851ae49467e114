"""Sparse Bayesian learning of a channel on a grid of delays and Dopplers."""

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.metering import charged
from nafdm_torch.receivers.basis import TapBasis
from nafdm_torch.receivers.estimator import ChannelEstimate, ChannelEstimator
from nafdm_torch.receivers.evidence import Evidence
from nafdm_torch.transforms import as_written, needs_derivatives, needs_plain_torch


class SparseEstimator(ChannelEstimator):
    """Each point of the grid is a path with a Gaussian gain, whose variance is fitted to the frame.

    MacKay's update drives most variances to zero, so the number of paths need not be known. The
    estimate is the posterior mean under the rest, and its error the posterior variance. Gradients
    pass through that posterior, with the variances held fixed.

    Args:
        iterations: Updates of the variances for each estimate.
        doppler_step: Of the grid.
        sparsity: Above 1, a path needs that much more evidence to stay.
        revival: The share of an even start that a later estimate of the same frame adds to the
            variances, so that a path which the pilot missed can come back.
        backend: ``"torch"`` keeps the updates from running in a compiled kernel.
    """

    def __init__(
        self,
        iterations: int = 8,
        doppler_step: float = 0.1,
        sparsity: float = 2.5,
        revival: float = 0.01,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.iterations = checks.whole_number("iterations", iterations, 0, checks.MAX_LAYERS)
        self.doppler_step = checks.real_number("doppler_step", doppler_step, 0.02, 1)
        self.sparsity = checks.real_number("sparsity", sparsity, 1, 100)
        self.revival = checks.real_number("revival", revival, 0, 1)
        self.backend = checks.one_of("backend", backend, ("auto", "torch"))

    @as_written
    def forward(
        self, evidence: Evidence, basis: TapBasis, powers: Tensor, state: Tensor | None = None
    ) -> ChannelEstimate:
        tones = basis.tones_at(basis.grid(self.doppler_step).to(powers.device))
        even = (powers.detach().double()[..., None] / len(tones)).expand(-1, -1, len(tones))
        variances = even if state is None else state + self.revival * even
        if self.backend == "auto" and powers.is_cpu and not needs_plain_torch(*evidence):
            from nafdm_torch.kernels.sparse import learn_variances

            # Each update inverts a Hermitian matrix, and goes over the grid twice.
            inverse, settings = 2 * evidence.gram.shape[-1] ** 3, (self.iterations, self.sparsity)
            update = inverse + 2 * variances[0].numel() * tones.shape[1] ** 2
            with charged(lambda _: len(powers) * ((self.iterations + 1) * update + inverse)):
                found = ChannelEstimate(*learn_variances(*evidence, tones, variances, *settings))
            if not needs_derivatives(*evidence):
                return found
            variances = found.state
        else:
            with torch.no_grad():
                for _ in range(self.iterations):
                    variances = _posterior(evidence, tones, variances).state / self.sparsity
        return _posterior(evidence, tones, variances)._replace(state=variances)


def _posterior(evidence: Evidence, tones: Tensor, variances: Tensor) -> ChannelEstimate:
    """Its state is the update of the ``variances`` ``[B, L, G]``, for the ``tones`` ``[G, Q]``."""
    (gram, matched), (taps, count) = evidence, (variances.shape[1], tones.shape[1])
    blocks = ((tones.T * variances[:, :, None]) @ tones).to(gram)
    prior = torch.diag_embed(blocks.permute(0, 2, 3, 1), dim1=1, dim2=3).flatten(1, 2).flatten(2)
    spread = torch.linalg.inv(gram)
    precision = torch.linalg.inv(spread + prior)
    pull = (precision @ (spread @ matched[..., None])).reshape(-1, taps, count)
    own = precision.reshape(-1, taps, count, taps, count).diagonal(dim1=1, dim2=3)
    own, blocks = own.permute(0, 3, 1, 2).real, blocks.real
    error = (blocks - blocks @ own @ blocks).diagonal(dim1=-2, dim2=-1).sum((1, 2))
    fit, chance = (pull @ tones.T.to(pull)).abs().square(), ((tones @ own) * tones).sum(-1)
    mean = (blocks.to(pull) @ pull[..., None])[..., 0]
    return ChannelEstimate(mean, error.clamp_min(0), variances * fit / chance)
