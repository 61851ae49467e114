"""The classical estimator: paths above a threshold, their Dopplers refined, and least squares."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import ArrayChannel, Channel
from nafdm_torch.receivers.basis import TapBasis
from nafdm_torch.receivers.estimator import ChannelEstimate, ChannelEstimator
from nafdm_torch.receivers.evidence import Evidence
from nafdm_torch.waveforms.fourier import phasor
from nafdm_torch.waveforms.ici import squared_magnitude


class Paths(NamedTuple):
    """The arguments of ``Channel.from_paths``, each ``[..., P]``. Unused places have no gain."""

    gains: Tensor
    delays: Tensor
    dopplers: Tensor


class ThresholdEstimator(ChannelEstimator):
    """Takes paths from the pilot's window, the strongest first, while one is above the threshold.

    After each, every Doppler is refined with the other paths cancelled, and the gains are fitted
    by least squares. The estimate's state holds the paths. It carries no gradient.

    Args:
        threshold: A path's power over that of the noise in its bin.
        max_paths: None is twice the number of taps, and at least 12.
    """

    def __init__(self, threshold: float = 6.0, max_paths: int | None = None) -> None:
        super().__init__()
        self.threshold = checks.positive_number("threshold", threshold)
        if max_paths is not None:
            max_paths = checks.whole_number("max_paths", max_paths, 1, checks.MAX_PATHS)
        self.max_paths = max_paths

    @torch.no_grad()
    def forward(
        self, evidence: Evidence, basis: TapBasis, powers: Tensor, state: Any = None
    ) -> ChannelEstimate:
        count, order = evidence.matched.shape
        most = min(self.max_paths or max(12, 2 * len(basis.delays)), order)
        real = evidence.matched.real
        taps, dopplers = real.new_zeros(count, most).long(), real.new_zeros(count, most)
        gains, error = evidence.matched.new_zeros(count, most), real.new_zeros(count)
        active, fit = torch.arange(count, device=real.device), _Fit(evidence, basis)
        for number in range(1, most + 1):
            residual = fit.residual(gains[active], taps[active], dopplers[active])
            score, tap, doppler = fit.strongest(residual)
            above = score > self.threshold
            active, tap, doppler = active[above], tap[above], doppler[above]
            fit.keep(above)
            if not len(active):
                break
            taps[active, number - 1], dopplers[active, number - 1] = tap, doppler
            on, at = taps[active, :number], dopplers[active, :number]
            at = fit.refined(fit.least_squares(on, at)[0], on, at)
            gains[active, :number], error[active] = fit.least_squares(on, at)
            dopplers[active, :number] = at
        coefficients = (gains[:, None] @ _columns(basis, taps, dopplers))[:, 0]
        at_start = gains * phasor(dopplers * basis.centre / basis.size)
        paths = Paths(at_start, taps.new_tensor(basis.delays)[taps], dopplers)
        return ChannelEstimate(coefficients.unflatten(1, basis.shape), error, paths)


def paths_in(channel: Channel, basis: TapBasis, noise_var: Tensor) -> Paths:
    """Those that a whole known frame in this noise ``[...]`` would show, the strongest first.

    On an array they are ``[..., R, T, P]``.
    """
    if isinstance(channel, ArrayChannel):
        channel, basis = channel.pairs, basis.for_streams(1)
        noise_var = noise_var[..., None, None].expand(channel.batch_shape)
    power = channel.power().flatten().double().clamp_min(1e-300)
    scale, weight = power.sqrt()[:, None], (basis.size * power / noise_var.flatten())[:, None]
    known = basis.coefficients(channel).reshape(len(power), -1) / scale
    weight = weight.nan_to_num(1, 1)
    evidence = Evidence(torch.diag_embed(weight.expand(known.shape)) + 0j, known * weight)
    gains, *rest = ThresholdEstimator()(evidence, basis, power).state
    order = gains.abs().argsort(dim=1, descending=True, stable=True)
    order = order[:, : max(1, int(gains.count_nonzero(1).max()))]
    parts = (part.gather(1, order) for part in (gains * scale, *rest))
    return Paths(*(part.reshape(*channel.batch_shape, -1) for part in parts))


def _columns(basis: TapBasis, taps: Tensor, dopplers: Tensor) -> Tensor:
    """The coefficients ``[B, P, L Q]`` of paths ``[B, P]`` with the gain 1."""
    chosen = torch.nn.functional.one_hot(taps, len(basis.delays))
    return (chosen[..., None] * basis.tones_at(dopplers)[..., None, :]).flatten(2) + 0j


class _Fit:
    """Paths against the evidence of a flat batch."""

    def __init__(self, evidence: Evidence, basis: TapBasis) -> None:
        self.gram, self.matched = evidence
        self.basis, self.tones = basis, basis.tones.to(self.gram.device)
        own = self.gram.real.reshape(-1, *basis.shape, *basis.shape).diagonal(dim1=1, dim2=3)
        squares = (self.tones[:, :, None] * self.tones[:, None]).flatten(1)
        self.energies = own.permute(0, 3, 1, 2).flatten(2) @ squares.T

    def keep(self, frames: Tensor) -> None:
        self.gram, self.matched = self.gram[frames], self.matched[frames]
        self.energies = self.energies[frames]

    def residual(self, gains: Tensor, taps: Tensor, dopplers: Tensor) -> Tensor:
        """The matched filter's output ``[B, L, Q]``, with these paths cancelled."""
        fitted = gains[:, None] @ _columns(self.basis, taps, dopplers)
        return (self.matched - (self.gram @ fitted.mT)[..., 0]).unflatten(1, self.basis.shape)

    def strongest(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its power over the noise, its tap and its Doppler."""
        scores, dopplers = self._peaks(residual, self.energies)
        score, tap = scores.max(1)
        return score, tap, dopplers.gather(1, tap[:, None])[:, 0]

    def _peaks(self, residual: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        """The highest on the fine grid, moved to the top of a parabola through its neighbours."""
        scores = squared_magnitude(residual @ self.tones.T.to(residual)) / energies
        (top, place), grid = scores.max(-1), self.basis.dopplers.to(scores.device)
        if len(grid) < 3:
            return top, grid[place]
        place = place.clamp(1, len(grid) - 2)
        left, middle, right = (scores.gather(-1, place[..., None] + k)[..., 0] for k in (-1, 0, 1))
        shift = (right - left) / (2 * (2 * middle - left - right)).clamp_min(1e-300)
        return top, grid[place] + shift.clamp(-1, 1) * (grid[1] - grid[0])

    def refined(self, gains: Tensor, taps: Tensor, dopplers: Tensor) -> Tensor:
        frames, dopplers = torch.arange(len(gains), device=gains.device), dopplers.clone()
        for path, tap in enumerate(taps.T):
            gains[:, path] = 0
            residual = self.residual(gains, taps, dopplers)[frames, tap]
            _, dopplers[:, path] = self._peaks(residual, self.energies[frames, tap])
            column = _columns(self.basis, tap[:, None], dopplers[:, path, None])
            pull = (self.basis.tones_at(dopplers[:, path]) * residual).sum(-1)
            gains[:, path] = pull / (column @ self.gram @ column.mT)[:, 0, 0]
        return dopplers

    def least_squares(self, taps: Tensor, dopplers: Tensor) -> tuple[Tensor, Tensor]:
        """The gains, and the channel's error: half as much again as theirs, for the Dopplers."""
        columns = _columns(self.basis, taps, dopplers)
        system = columns @ self.gram @ columns.mT
        # Two paths may meet, so each gain has the frame's whole power as its prior.
        covariance = torch.linalg.inv(system + torch.eye(taps.shape[1], device=taps.device))
        gains = (covariance @ columns @ self.matched[..., None])[..., 0]
        return gains, 1.5 * (covariance * (columns @ columns.mT)).real.sum((1, 2))
