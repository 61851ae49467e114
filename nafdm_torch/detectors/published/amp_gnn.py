"""AMP-GNN: He and others, "GNN-enhanced approximate message passing for massive/ultra-massive
MIMO detection" (2023).
"""

from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.learned import LearnedDetector
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.detectors.published.graph import GraphNetwork, frames_in_cache
from nafdm_torch.waveforms import Waveform

TINY = 1e-6


class AMPGNN(LearnedDetector):
    """Approximate message passing, with a graph network as its denoiser. It inverts no matrix.

    Over the real axes, each with the mean x and the variance v, a layer is:

    1. Each observation has the interference V = F^2 v, with F squared entry by entry, and the
       prediction Z = F x - V s, where s is that of the layer before.
    2. s = (y - Z) / (sigma^2 + V).
    3. Each axis has the variance Sigma = 1 / (F^2)^T (1 / (sigma^2 + V)) round r = x + Sigma F^T s.
    4. The graph network, which all layers share, turns r and Sigma into the levels' probabilities.

    It departs from its paper as :class:`GEPNet` does, and so starts as AMP. Its arguments are those
    of GEPNet too.
    """

    dense_matrices = 48
    needs_square_qam = True

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int = 10,
        rounds: int = 2,
        neighbours: int = 16,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        self.check_link(1, 1)
        self.network = GraphNetwork(len(constellation.levels()), rounds, neighbours)

    def frames_at_once(self, antennas: int = 1, streams: int = 1) -> int:
        return min(super().frames_at_once(antennas, streams), frames_in_cache(self, streams))

    def cost(self, steps: Steps) -> Cost:
        """Each layer has two products with F, and two with its squares."""
        axes = self.constellation.num_axes * steps.symbols
        layer = 8 * steps.antennas * steps.size * axes + steps.decisions(self.constellation)
        own = self.iterations * layer + self.network.cost(axes, self.iterations)
        return Cost(steps.system + own, advice=steps.dense_advice)

    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        qam, layers = self.constellation, []
        system = LinearSystem(self.waveform, channel).over_axes(received, noise_var, qam)
        link, squares, graph = system.matrix, system.matrix**2, self.network.graph_of(system)
        mean, scaled = torch.zeros_like(link[:, 0]), torch.zeros_like(system.observed)
        variance = torch.full_like(mean, 1 / qam.num_axes)
        for _ in range(self.iterations):
            interference = _times(variance, squares.mT)
            predicted = _times(mean, link.mT) - interference * scaled
            weight = 1 / (system.noise + interference)
            scaled = (system.observed - predicted) * weight
            spread = 1 / _times(weight, squares).clamp_min(TINY)
            seen = mean + spread * _times(scaled, link), spread
            graph, scores = self.network(graph, *seen, system.scores(*seen))
            layers.append(system.layer(scores, seen[0]))
            mean, variance = system.moments(scores)
        return layers


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    return (rows[:, None] @ matrices)[:, 0]
