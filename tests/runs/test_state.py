"""A network's state lasts for one block, unless the network says that it adapts."""

from collections import deque
from types import SimpleNamespace

import pytest
import torch
from support import paper_link
from torch import nn

import nafdm_torch as nt

pytestmark = pytest.mark.usefixtures("no_report")
LINK = paper_link()


class Tracker:
    count = 0


class Remembering(nn.Module):
    """It answers right on its first call alone. ``bump`` counts a call, and gives the count."""

    def __init__(self, bump):
        super().__init__()
        self.inner, self.bump = nt.MMSE(LINK.waveform, LINK.constellation), bump
        self.number, self.tensor, self.weight = 0, torch.zeros(()), nn.Parameter(torch.zeros(()))
        self.history, self.nested = deque(), SimpleNamespace(tracker=Tracker(), table={})

    def forward(self, received, channel, noise_var):
        return self.inner(received, channel, noise_var).logits * (1 if self.bump(self) == 1 else -1)


def counted(holder, name):
    setattr(holder, name, getattr(holder, name, 0) + 1)
    return getattr(holder, name)


BUMPS = {
    "number": lambda net: counted(net, "number"),
    "new attribute": lambda net: counted(net, "fresh"),
    "tensor": lambda net: net.tensor.add_(1),
    "weight": lambda net: net.weight.add_(1),
    "container": lambda net: net.history.append(0) or len(net.history),
    "own object": lambda net: counted(net.nested.tracker, "count"),
    "dict": lambda net: (
        net.nested.table.update({len(net.nested.table): 0}) or len(net.nested.table)
    ),
}


def errors(network, points, frames=600, folder=None, **options):
    results = nt.evaluate(
        LINK, {"it": network}, points, None, frames, 0, folder, baselines=False, **options
    )
    return [row["bit_errors"] for row in results.rows()]


@pytest.mark.parametrize("kind", BUMPS)
def test_no_state_passes_from_block_to_block(kind):
    network = Remembering(BUMPS[kind])
    assert errors(network, [10, 15]) == errors(network.inner, [10, 15])
    with torch.no_grad():
        assert BUMPS[kind](network) == 1


class Adapting(nn.Module):
    """It starts with the wrong sign, and a step of its own optimiser puts that right."""

    adapts = True

    def __init__(self):
        super().__init__()
        self.inner, self.sign = (
            nt.MMSE(LINK.waveform, LINK.constellation),
            nn.Parameter(-torch.ones(())),
        )
        self.optimizer = torch.optim.SGD([self.sign], 0.6, momentum=0.1)

    def forward(self, received, channel, noise_var):
        logits = self.inner(received, channel, noise_var).logits * self.sign
        self.optimizer.zero_grad()
        with torch.enable_grad():
            ((self.sign - 1) ** 2).backward()
        self.optimizer.step()
        return logits


def test_a_receiver_that_adapts_starts_anew_at_each_point_and_resumes(tmp_path):
    network, first_block = Adapting(), 256
    both = errors(network, [15, 20])
    right, early = (errors(network.inner, [15, 20], frames) for frames in (600, first_block))
    assert both == [
        all_ + 64 * first_block - 2 * some for all_, some in zip(right, early, strict=True)
    ]
    assert network.sign == -1 and not network.optimizer.state
    errors(network, [15, 20], 300, tmp_path)
    assert errors(network, [15, 20], 600, tmp_path) == both


def test_it_cannot_be_spread_over_workers():
    with pytest.raises(nt.InputError, match="in order; use executor=local"):
        errors(Adapting(), 10, executor=object())
