"""DetNet: Samuel, Diskin and Wiesel, "Learning to detect" (2019)."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parameter import UninitializedParameter

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.learned import LearnedDetector
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.errors import InputError
from nafdm_torch.waveforms import Waveform

# A layer has about 30 weights for each pair of real axes, so 30 layers have 30 million here.
MAX_AXES = 192
# Hidden units, and values of the state, for each real axis.
HIDDEN, STATE = 4, 2
# The first step, and the slicer's first noise variance in squared half-spacings.
STEP, SOFTNESS = 0.6, 1.4


class DetNetLayer(LazyModuleMixin, nn.Module):
    """Its sizes follow from its first input, since only a link knows how many streams there are."""

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        self.levels, self.softness = (
            constellation.levels(),
            SOFTNESS * constellation.half_spacing**2,
        )
        self.steps = nn.Parameter(torch.full((2,), STEP))
        self.first, self.first_bias = UninitializedParameter(), UninitializedParameter()
        self.second, self.second_bias = UninitializedParameter(), UninitializedParameter()

    @torch.no_grad()
    def initialize_parameters(self, moved: Tensor, state: Tensor) -> None:
        """Two hidden units carry each axis through the ReLU, to the scores of a soft slicer."""
        if not self.has_uninitialized_params():
            return
        size, levels = moved.shape[1], self.levels.float()
        eye, slopes = (
            torch.eye(size),
            torch.kron(torch.eye(size), 2 * levels[:, None] / self.softness),
        )
        first = torch.randn(HIDDEN * size, (1 + STATE) * size) / ((1 + STATE) * size) ** 0.5
        first[: 2 * size] = torch.cat([eye, -eye]) @ torch.eye(size, first.shape[1])
        scores = torch.cat([slopes, -slopes], 1) @ torch.eye(2 * size, HIDDEN * size)
        second = torch.cat(
            [scores, torch.randn(STATE * size, HIDDEN * size) / (HIDDEN * size) ** 0.5]
        )
        bias = torch.cat([(-(levels**2) / self.softness).repeat(size), torch.zeros(STATE * size)])
        values = first, torch.zeros(len(first)), second, bias
        for name, value in zip(
            ("first", "first_bias", "second", "second_bias"), values, strict=True
        ):
            getattr(self, name).materialize(value.shape)
            getattr(self, name).copy_(value)

    def forward(self, moved: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Scores ``[B, n, Q]``, and the next state."""
        if (size := moved.shape[1]) * HIDDEN != len(self.first):
            trained = len(self.first) // HIDDEN
            raise InputError(
                f"DetNet has weights for {trained} real axes, not {size}; train it anew"
            )
        hidden = linear(torch.cat([moved, state], 1), self.first, self.first_bias).relu()
        output = linear(hidden, self.second, self.second_bias)
        return output[:, : -STATE * size].unflatten(1, (size, -1)), output[:, -STATE * size :]


class DetNet(LearnedDetector):
    """Projected gradient descent, with a dense network as the projection. It ignores sigma^2.

    Over the real axes, and from x = 0 and v = 0, a layer is:

    1. q = x + delta_1 F^T y - delta_2 F^T F x.
    2. z = ReLU(W_1 [q, v] + b_1).
    3. W_2 z + b_2 scores each axis's levels, which give the next x. The next v is W_3 z + b_3.

    It departs from its paper in three ways. The scores go through a softmax and the cross-entropy,
    in place of a squared error on one-hot vectors. Each frame is scaled to columns of unit mean
    energy. And it starts as descent with a soft slicer, which saves most of the training.

    Args:
        iterations: Layers. Their weights grow with the square of the frame, up to 192 real axes.
    """

    dense_matrices = 4
    needs_square_qam = True

    def __init__(
        self, waveform: Waveform, constellation: Constellation, iterations: int = 30, **options: Any
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        self.check_link(1, 1)
        self.layers = nn.ModuleList(DetNetLayer(constellation) for _ in range(self.iterations))

    def check_link(self, antennas: int, streams: int) -> None:
        super().check_link(antennas, streams)
        if (
            axes := streams * self.waveform.num_subcarriers * self.constellation.num_axes
        ) > MAX_AXES:
            raise InputError(
                f"DetNet takes up to {MAX_AXES} real axes a frame, and this has {axes}"
            )

    def cost(self, steps: Steps) -> Cost:
        qam = self.constellation
        pairs = (qam.num_axes * steps.symbols) ** 2
        layer = pairs * (1 + HIDDEN * (1 + 2 * STATE + len(qam.levels()))) + steps.decisions(qam)
        return Cost(steps.system + self.iterations * layer, advice=steps.dense_advice)

    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        qam, stack, found = self.constellation, list[Any](self.layers), []
        system = LinearSystem(self.waveform, channel).over_axes(received, noise_var, qam)
        gram, matched = (part.to(stack[0].steps) for part in (system.gram(), system.matched()))
        estimate, state = torch.zeros_like(matched), torch.zeros_like(matched).repeat(1, STATE)
        for layer in stack:
            pushed = (estimate[:, None] @ gram)[:, 0]
            moved = estimate + layer.steps[0] * matched - layer.steps[1] * pushed
            scores, state = layer(moved, state)
            found.append(system.layer(scores, moved))
            estimate = system.moments(scores)[0]
        return found
