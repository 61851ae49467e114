"""The graph network that GEPNet and AMP-GNN share."""

import sys
from typing import NamedTuple

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.detectors.common.axes import RealSystem
from nafdm_torch.detectors.common.base import Detector

# The papers' sizes: of a node's features, and of the two hidden layers.
FEATURES, WIDE, NARROW = 8, 64, 32
# With more nodes at once, their messages outgrow the processor's cache and take twice the time.
NODES_AT_ONCE = 2048


class Graph(NamedTuple):
    """A node for each of the n real axes.

    Attributes:
        nodes: Their features, ``[B, n, FEATURES]``.
        memory: Each one's recurrent state, ``[B n, WIDE]``.
        senders: The numbers of each node's neighbours among all B n nodes, ``[B, n, E]``.
        edges: What the attributes of those edges add to a message's first layer.
    """

    nodes: Tensor
    memory: Tensor
    senders: Tensor
    edges: Tensor


class GraphNetwork(nn.Module):
    """Passes messages between the axes, and then corrects each one's Gaussian scores.

    A node starts from [y^T f_k, f_k^T f_k, sigma^2]. An edge has [f_k^T f_j, sigma^2]. A message
    is a network of its two nodes and its edge. A GRU takes a node's summed messages with its mean
    and variance, and a last network reads the node.
    """

    def __init__(self, levels: int, rounds: int, neighbours: int) -> None:
        super().__init__()
        self.rounds = checks.whole_number("rounds", rounds, 1, checks.MAX_LAYERS)
        self.neighbours = checks.whole_number("neighbours", neighbours, 1)
        self.start, self.edge = nn.Linear(3, FEATURES), nn.Linear(2, WIDE)
        self.ends = nn.Linear(FEATURES, 2 * WIDE, bias=False)
        self.hidden, self.message = nn.Linear(WIDE, NARROW), nn.Linear(NARROW, FEATURES)
        self.update, self.node = nn.GRUCell(FEATURES + 2, WIDE), nn.Linear(WIDE, FEATURES)
        last = nn.Linear(NARROW, 1 + levels)
        hidden = nn.Linear(FEATURES, WIDE), nn.ReLU(), nn.Linear(WIDE, NARROW), nn.ReLU()
        self.readout = nn.Sequential(*hidden, last)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def cost(self, nodes: int, layers: int) -> float:
        """Real multiplications. Each weight takes one for a node or an edge."""

        def weights(*parts: nn.Module) -> int:
            return sum(w.numel() for part in parts for w in part.parameters() if w.ndim > 1)

        edges = min(self.neighbours, nodes - 1)
        each = edges * weights(self.hidden) + weights(
            self.ends, self.message, self.update, self.node
        )
        layer = self.rounds * each + weights(self.readout)
        return nodes * (weights(self.start) + edges * weights(self.edge) + layers * layer)

    def graph_of(self, system: RealSystem) -> Graph:
        like = self.start.weight
        gram, matched, noise = (
            system.gram().to(like),
            system.matched().to(like),
            _level(system.noise),
        )
        (count, size), noise = matched.shape, noise.to(like).expand_as(matched)
        energy = gram.diagonal(0, 1, 2)
        strengths = gram.detach().abs() - (1 + energy.detach()).diag_embed()
        senders = strengths.topk(min(self.neighbours, size - 1)).indices
        couplings = gram.gather(2, senders)
        edges = self.edge(torch.stack([couplings, noise[..., None].expand_as(couplings)], -1))
        senders = senders + size * torch.arange(count, device=like.device)[:, None, None]
        nodes = self.start(torch.stack([matched, energy, noise], -1))
        return Graph(nodes, like.new_zeros(count * size, WIDE), senders, edges)

    def forward(
        self, graph: Graph, mean: Tensor, variance: Tensor, scores: Tensor
    ) -> tuple[Graph, Tensor]:
        """The graph after its rounds, and the corrected ``scores`` ``[B, n, Q]``."""
        nodes, memory, senders, edges = graph
        told = torch.stack([mean.clamp(-4, 4), _level(variance)], -1).to(nodes)
        for _ in range(self.rounds):
            own, theirs = self.ends(nodes).chunk(2, -1)
            heard = theirs.flatten(0, 1).index_select(0, senders.flatten()).view(edges.shape)
            first = (heard + edges).add_(own[:, :, None]).relu_()
            hidden = self.hidden(first.flatten(0, 2)).relu_().view(*senders.shape, NARROW)
            # The last layer is linear, so it can follow the sum.
            inputs = torch.cat([self.message(hidden.sum(2)), told], -1)
            memory = self.update(inputs.flatten(0, 1), memory)
            nodes = self.node(memory).view(nodes.shape)
        read = self.readout(nodes).to(scores)
        scores = scores * read[..., :1].clamp(-4, 4).exp() + read[..., 1:]
        return graph._replace(nodes=nodes, memory=memory), scores


def frames_in_cache(detector: Detector, streams: int) -> int:
    if detector.waveform.device.type != "cpu":
        return sys.maxsize
    nodes = streams * detector.waveform.num_subcarriers * detector.constellation.num_axes
    return max(1, NODES_AT_ONCE // nodes)


def _level(variance: Tensor) -> Tensor:
    """Near 0 for the usual ones. In fading, a variance spans several decades."""
    return variance.clamp(1e-6, 1e2).log() / 2 + 2
