"""GEPNet: Kosasih and others, "Graph neural network aided MU-MIMO detectors" (2022)."""

from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.costs import Cost, Steps, ep_layers
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.learned import LearnedDetector
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.detectors.published.graph import GraphNetwork, frames_in_cache
from nafdm_torch.waveforms import Waveform

# The least fitted variance, in squared half-spacings; and the least precision of a cavity.
FLOOR, TINY = 0.01, 1e-6


class GEPNet(LearnedDetector):
    """Expectation propagation, with a graph network between each cavity and its refit.

    Each real axis has a Gaussian stand-in for its prior, with the precision lambda and the mean
    gamma / lambda. A layer is:

    1. Sigma = (F^T F / sigma^2 + diag(lambda))^-1, and mu = Sigma (F^T y / sigma^2 + gamma).
    2. Dividing out each axis's stand-in leaves its cavity.
    3. The graph network, which all layers share, turns the cavities into the levels' probabilities.
    4. lambda and gamma move towards the fit to those, unless lambda would be negative.

    It departs from its paper in three ways. The network corrects the cavity's own scores, so that
    it starts as EP. A node hears only its strongest ``neighbours``. And each frame is scaled to
    columns of unit mean energy, with variances given as logarithms.

    Args:
        iterations: Layers, each with one matrix inverse.
        rounds: Of messages in each layer.
        neighbours: Of a node. From one less than the real axes on, the graph is whole.
        damping: The refit's share.
    """

    dense_matrices = 48
    needs_square_qam = True
    # A cavity is a difference of two precisions.
    single_precision_snr = 1e3

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int = 10,
        rounds: int = 2,
        neighbours: int = 16,
        damping: float = 0.2,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        self.damping = checks.positive_number("damping", damping, 1)
        self.check_link(1, 1)
        self.network = GraphNetwork(len(constellation.levels()), rounds, neighbours)

    def frames_at_once(self, antennas: int = 1, streams: int = 1) -> int:
        return min(super().frames_at_once(antennas, streams), frames_in_cache(self, streams))

    def cost(self, steps: Steps) -> Cost:
        own = ep_layers(self.constellation, steps.symbols, self.iterations)
        graph = self.network.cost(self.constellation.num_axes * steps.symbols, self.iterations)
        return Cost(steps.system + own + graph, advice=steps.dense_advice)

    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        qam, layers = self.constellation, []
        system = LinearSystem(self.waveform, channel).over_axes(received, noise_var, qam)
        gram, matched = system.gram() / system.noise[..., None], system.matched() / system.noise
        precision, shift = torch.full_like(matched, qam.num_axes), torch.zeros_like(matched)
        graph = self.network.graph_of(system)
        for _ in range(self.iterations):
            covariance = torch.linalg.inv(gram + precision.diag_embed())
            mean, variance = (
                ((matched + shift)[:, None] @ covariance)[:, 0],
                covariance.diagonal(0, 1, 2),
            )
            cavity, pull = (1 / variance - precision).clamp_min(TINY), mean / variance - shift
            seen = pull / cavity, 1 / cavity
            graph, scores = self.network(graph, *seen, system.scores(*seen))
            layers.append(system.layer(scores, seen[0]))
            mean, variance = system.moments(scores)
            refit = 1 / variance.clamp_min(FLOOR * qam.half_spacing**2) - cavity
            share = self.damping * (refit > 0).to(refit)
            precision, shift = (
                precision.lerp(refit, share),
                shift.lerp(mean * (refit + cavity) - pull, share),
            )
        return layers
