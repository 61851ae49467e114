"""A beam search through one linear system, in plain torch."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nafdm_torch.constellation import Constellation
from nafdm_torch.waveforms.ici import squared_magnitude

#: The metric of a path that was never seen. Infinity would spoil the gradients.
FAR = 1e30
# A symbol that is not decided keeps this variance on each axis, in squared half-spacings, however
# sure its prior is. A narrower Gaussian would punish a wrong prior far more than the prior does.
LEAST_VARIANCE = 0.2
#: Beyond this misfit, an answer is in doubt. Noise gets there once in a few thousand stretches.
MAX_MISFIT = 4.0


class Rivals(NamedTuple):
    """What a search found. The first two have the signs of the best path's logits.

    Attributes:
        listed: ``[B, K * bits_per_symbol]``: how far behind the best path the best complete one
            with the other bit is; ``FAR`` if there is none.
        dropped: The same for the paths that were dropped, each at the step where it was.
        misfit: ``[B, K]``: by how many standard deviations the squared gaps of the symbol's stretch
            exceed what noise explains.
        nodes: ``[B]``: the paths that were kept, summed over the steps.
    """

    listed: Tensor
    dropped: Tensor
    misfit: Tensor
    nodes: Tensor

    @classmethod
    def in_a_row(cls, parts: Sequence["Rivals"]) -> "Rivals":
        """Of one stretch after another."""
        *by_symbol, nodes = zip(*parts, strict=True)
        return cls._make((*(torch.cat(same, 1) for same in by_symbol), torch.stack(nodes).sum(0)))

    @property
    def margin(self) -> Tensor:
        """``[B]``: how close the closest dropped path was. Under the reach, the list was full."""
        return self.dropped.abs().amin(-1)

    @property
    def fits_badly(self) -> Tensor:
        return self.misfit.amax(-1) > MAX_MISFIT


class Beam(NamedTuple):
    """The search on an alphabet: it keeps the paths within ``reach`` of the best, up to a bound."""

    qam: Constellation
    reach: float
    max_paths: int

    @property
    def least_variance(self) -> float:
        return LEAST_VARIANCE * self.qam.half_spacing**2

    def stand_ins(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Means ``[B, K, axes]`` and weights ``[B, K]`` of the Gaussians exp(-weight |x - mean|^2).

        They stand for the symbols that are not decided, whose levels have these prior ``scores``.
        """
        means, variances = self.qam.moments(scores)
        return means, 0.5 / variances.mean(-1).clamp_min(self.least_variance)

    def search(
        self, gram: Tensor, matched: Tensor, scores: Tensor, width: int, wanted: int
    ) -> Rivals:
        """Decide the first ``wanted`` symbols, a stretch at a time.

        A stretch looks three quarters of ``width`` ahead, and decides half of ``width``. The last
        one takes all that is left.

        Args:
            gram: F^H F / sigma^2, ``[B, n, n]``, with the symbols in the order of the search.
            matched: F^H r / sigma^2, ``[B, n]``.
            scores: Of the alphabet's choices, ``[B, n, picks, Q]``. A symbol takes one pick
                for each axis of square QAM, or else a single one.
        """
        qam, size = self.qam, matched.shape[1]
        choices, (means, weights) = qam.choices(scores), self.stand_ins(scores)
        away = (choices - means.unflatten(-1, (len(choices), 1, -1))).square().sum(-1)
        costs = -scores - weights[..., None, None] * away
        gram = gram + torch.diag_embed(weights)
        matched = (matched + weights * qam.from_axes(means)) / qam.turn
        if qam.num_axes == 1:
            gram, matched = gram.real.to(gram.dtype), matched.real.to(gram.dtype)
        # With M^H M = gram for a lower triangle M, row i of M holds no symbol after the i-th.
        factor = torch.linalg.cholesky(gram.flip(1, 2)).flip(1, 2).mH
        gaps = torch.linalg.solve_triangular(factor.mH, matched[..., None], upper=True)[..., 0]
        done, parts = 0, []
        while done < wanted:
            last = wanted == size and size - done <= width
            depth, count = (size - done,) * 2 if last else (3 * width // 4, width // 2)
            ahead, now = slice(done, done + depth), slice(done, done + count)
            best, nodes, *tables = self._grow(
                factor[:, ahead, ahead], gaps[:, ahead], costs[:, ahead]
            )
            chosen = choices[torch.arange(len(choices), device=best.device), best[:, :count]]
            symbols = qam.from_axes(chosen.flatten(-2)) / qam.turn
            gaps = gaps - (factor[..., now] @ symbols[..., None])[..., 0]
            expected = count * qam.num_axes / 2
            misfit = (squared_magnitude(gaps[:, now]).sum(-1) - expected) / expected**0.5
            listed, dropped = (self._by_bit(t[:, :count], best[:, :count]) for t in tables)
            parts.append(Rivals(listed, dropped, misfit[:, None].expand(-1, count), nodes))
            done += count
        return Rivals.in_a_row(parts)

    def _grow(self, factor: Tensor, gaps: Tensor, costs: Tensor) -> tuple[Tensor, ...]:
        """The best path's choices ``[B, n, picks]``, the nodes, and two tables shaped as ``costs``.

        These hold the best complete path through each level, and the best dropped one. A frame
        with fewer paths than another is filled up with paths at ``FAR``.
        """
        count, size, picks, choices = costs.shape
        values, frames = self.qam.choices(costs), torch.arange(count, device=costs.device)[:, None]
        axes = values.shape[-1]
        directions = gaps.new_tensor([1, 1j])[: picks * axes].view(picks, 1, axes)
        steps = (values * directions).sum(-1)
        metrics, gaps = costs.new_zeros(count, 1), gaps[:, None]
        paths, nodes = frames.new_zeros(count, 1, 0), costs.new_zeros(count)
        dropped = costs.new_zeros(count, 0, choices)
        for row in range(size):
            pivot = factor[:, row, row].real[:, None, None]
            for pick in range(picks):
                children = metrics[..., None] + costs[:, None, row, pick]
                for axis, levels in enumerate(values[pick].T, start=pick):
                    gap = gaps[..., row].imag if axis else gaps[..., row].real
                    children = children + (gap[..., None] - pivot * levels) ** 2
                children = (children - children.amin((1, 2), keepdim=True)).flatten(1)
                ranks = children.argsort(dim=1, stable=True)[:, : self.max_paths]
                alive = children[frames, ranks] <= self.reach
                ranks, alive = (both[:, : int(alive.sum(1).max())] for both in (ranks, alive))
                kept = children[frames, ranks]
                metrics, nodes = torch.where(alive, kept, FAR), nodes + alive.sum(1)
                lost = children.scatter(1, ranks, torch.where(alive, FAR, kept))
                lost = lost.unflatten(1, (-1, choices))
                earlier = _through_levels(dropped, paths, lost.amin(2))
                dropped = torch.cat([earlier, lost.amin(1)[:, None]], 1)
                parents, chosen = ranks // choices, ranks % choices
                paths = torch.cat([paths[frames, parents], chosen[..., None]], 2)
                moved = factor[:, None, :, row] * steps[pick, chosen][..., None]
                gaps = gaps[frames, parents] - moved
        listed = _through_levels(torch.full_like(dropped, FAR), paths, metrics)
        best = paths[:, 0].view(count, size, picks)
        return best, nodes, listed.view_as(costs), dropped.view_as(costs)

    def _by_bit(self, table: Tensor, best: Tensor) -> Tensor:
        """For each bit, the least entry of the levels that differ from the best path's there."""
        labels = self.qam.choice_labels.to(best.device)
        differs = labels != labels[best][..., None, :]
        least = torch.where(differs, table[..., None], FAR).amin(-2)
        return self.qam.from_default_labels((least * (2 * labels[best] - 1)).mT.flatten(1))


def _through_levels(table: Tensor, paths: Tensor, metrics: Tensor) -> Tensor:
    """Lower ``table`` ``[B, steps, Q]`` to the ``metrics`` of the ``paths`` ``[B, P, steps]``."""
    return table.scatter_reduce(2, paths.mT, metrics[:, None].expand_as(paths.mT), "amin")
