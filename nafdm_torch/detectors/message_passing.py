"""The Gaussian message passing of the OTFS literature."""

from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.costs import Cost, Steps, decisions
from nafdm_torch.detectors.common.priors import prior_scores
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import squared_magnitude
from nafdm_torch.waveforms.precoded import require_band

# A symbol has converged once its likeliest point has this probability.
SURE = 0.99
# A frame stops when its share of such symbols falls this far below a best that was above the next.
SETBACK, NEARLY_ALL = 0.2, 0.95


class MessagePassing(Detector):
    """The detector of Raviteja, Phan, Hong and Viterbo (2018), on y = H_eff x + noise.

    Each observation tells each of its symbols the mean and variance of the others' interference,
    taken as Gaussian. Each symbol tells each of its observations what the others say of it. The
    answer is that of the iteration at which most symbols had converged.

    It takes the noise in y for white, which it is only at alpha 1.

    Args:
        iterations: At the most. A frame stops once all its symbols have converged.
        damping: A new message's share.
        branches: The strongest entries kept in each column of H_eff. The rest count as noise.
    """

    dense_matrices = 32
    # A variance is a row's sum less one of its terms.
    single_precision_snr = 1e3

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int = 50,
        damping: float = 0.6,
        branches: int = 64,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        self.damping = checks.positive_number("damping", damping, 1)
        self.branches = checks.whole_number("branches", branches, 1)
        if self.branches < waveform.num_subcarriers:
            require_band(waveform, f"MessagePassing with branches={branches}", "use unfolded_vamp")

    @as_written
    def detect(
        self, received: Tensor, channel: Channel, noise_var: Tensor, prior: Tensor | None = None
    ) -> Tensor:
        qam, system = self.constellation, LinearSystem(self.waveform, channel)
        observed = self.waveform.demodulate(received).flatten(1)
        gains, rows, noise = self._graph(system, noise_var)
        answer = known = prior_scores(qam, prior, noise_var).expand(*gains.shape[:2], -1, -1)
        # Only the mean and the mean square of a message are ever used, so these are damped.
        mean, power = (moment[..., None].expand(gains.shape) for moment in self._moments(known))
        frames, best = torch.arange(len(gains), device=gains.device), -torch.ones_like(noise_var)
        for _ in range(self.iterations):
            energies = squared_magnitude(gains)
            spread = energies * (power - squared_magnitude(mean))
            variance = _at(noise, rows) + _of_the_others(spread, rows, noise.shape[1]).relu()
            cleaned = _at(observed, rows) - _of_the_others(gains * mean, rows, noise.shape[1])
            pull, weight = qam.to_axes(gains.conj() * cleaned / variance), energies / variance
            by_branch = qam.level_scores(pull, weight[..., None])
            scores = known + by_branch.sum(2)
            new_mean, new_power = self._moments(scores[:, :, None] - by_branch)
            mean = mean + self.damping * (new_mean - mean)
            power = power + self.damping * (new_power - power)

            share = (scores.softmax(-1).amax(-1).prod(-1) > SURE).to(best).mean(-1)
            answer = answer.index_put((frames[share > best],), scores[share > best])
            best = torch.maximum(best, share)
            goes_on = (share < 1) & ~((share < best - SETBACK) & (best > NEARLY_ALL))
            if not goes_on.any():
                break
            if not goes_on.all():
                state = frames, best, observed, gains, rows, noise, known, mean, power
                frames, best, observed, gains, rows, noise, known, mean, power = (
                    values[goes_on] for values in state
                )
        return qam.bit_logits(answer)

    def cost(self, steps: Steps) -> Cost:
        """H_eff and y, and then every iteration, though a frame may stop early."""
        observations, demodulation = steps.antennas * steps.size, steps.antennas * steps.transform
        column = steps.channel / steps.streams + demodulation + 2 * observations
        branch = 18 + decisions(self.constellation, 1)
        messages = self.iterations * min(self.branches, observations) * branch
        advice = "lower detectors.{name}.iterations or branches"
        return Cost(steps.symbols * (column + messages) + demodulation, advice=advice)

    def _graph(self, system: LinearSystem, noise_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The kept entries of H_eff and their rows, ``[B, K, P]``, and each row's noise."""
        every = torch.arange(system.num_symbols, device=noise_var.device)
        columns = self.waveform.demodulate(system.columns(every)).flatten(2)
        energies = squared_magnitude(columns)
        rows = energies.topk(min(self.branches, energies.shape[-1])).indices
        left_out = energies.scatter(2, rows, 0).sum(1)
        return columns.gather(2, rows), rows, noise_var[:, None] + left_out

    def _moments(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """E x and E |x|^2."""
        means, variances = self.constellation.moments(scores)
        return self.constellation.from_axes(means), (variances + means**2).sum(-1)


def _at(values: Tensor, rows: Tensor) -> Tensor:
    return values.gather(1, rows.flatten(1)).view(rows.shape)


def _of_the_others(values: Tensor, rows: Tensor, count: int) -> Tensor:
    """For each branch, the sum of the ``values`` on the other branches in its row."""
    totals = values.new_zeros(len(values), count).scatter_add(1, rows.flatten(1), values.flatten(1))
    return _at(totals, rows) - values
