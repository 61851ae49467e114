"""Sum-product decoding on a flooding schedule, with one codeword in each lane.

A lane takes its next codeword as soon as the last one's checks hold, so that no word waits for a
slower one. Inside, values are log P(0)/P(1), for which a check multiplies signs.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.kernels.launch import LENGTHY_STEPS, array_of
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.grids import empty, put, take
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import (
    decay,
    lanes_like,
    log,
    magnitude,
    maximum,
    minimum,
    where,
)
from nafdm_torch.kernels.simd.threads import claim, run

# The range of a check's message in Sionna's decoder, which single precision sets.
SMALLEST_MESSAGE, LARGEST_MESSAGE = 5e-7, 16.635532
IDLE = -1


def decode(
    graph: Any, logits: Tensor, iterations: int, limit: float, soft: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """For float32 ``[B, n]``: payload, extrinsic logits if ``soft``, and where parity holds."""
    count = len(logits)
    payload = torch.empty(count, graph.info_bits, dtype=torch.int8)
    extrinsic = torch.empty(count, logits.shape[1] * soft)
    valid = torch.empty(count, dtype=torch.bool)
    outputs = payload, extrinsic.float(), valid
    arrays = [array_of(tensor) for tensor in (logits, *outputs)]
    lengthy = count * iterations * len(graph.nodes) > LENGTHY_STEPS
    run(run_ldpc, -(-count // WIDTH), graph, *arrays, iterations, limit, lengthy=lengthy)
    return outputs


@helper
def _update_checks(
    graph: Any, beliefs: Grid, begun: Any, limit: float, messages: Grid, sums: Grid, work: Grid
) -> None:
    """New ``messages`` from each check, added to ``sums``. The old ones count where ``begun`` is 1.

    A message of the size m is wrong at the odds exp(-m). The weights of an even and of an odd
    number of errors among the other edges are sums of products of those, so nothing cancels.
    """
    one = begun * 0 + 1
    for check in range(len(graph.starts) - 1):
        first = np.int64(graph.starts[check])
        degree, even, odd, sign = graph.starts[check + 1] - first, one, one * 0, one
        for k in range(degree):
            edge = max(first + k, 0)
            value = beliefs[graph.nodes[edge]] - messages[edge] * begun
            size = minimum(magnitude(value), limit)
            odds = decay(size)
            # Sionna's decoder rounds the odds to the precision of the size. Above 14.6 they are 0.
            odds = where(size > 8, ((size + odds) - (size - odds)) * 0.5, odds)
            work[k, 0], work[k, 1], work[k, 2] = odds, even, odd
            work[k, 3] = own = where(value < 0, one * -1, one)
            even, odd, sign = even + odd * odds, odd + even * odds, sign * own
        even, odd = one, one * 0
        for k in range(degree - 1, -1, -1):
            edge, odds = max(first + k, 0), work[k, 0]
            right = even * work[k, 1] + odd * work[k, 2]
            wrong = odd * work[k, 1] + even * work[k, 2]
            size = minimum(log(right / maximum(wrong, 1e-9)), LARGEST_MESSAGE)
            messages[edge] = message = where(size > SMALLEST_MESSAGE, size * (sign * work[k, 3]), 0)
            sums[graph.nodes[edge]] += message
            even, odd = even + odd * odds, odd + even * odds


@helper
def _worst_check(graph: Any, signs: Grid) -> Any:
    """1 where every check holds and no node is undecided."""
    worst = signs[0] * 0 + 1
    for check in range(len(graph.starts) - 1):
        product = worst * 0 + 1
        for edge in range(graph.starts[check], graph.starts[check + 1]):
            product *= signs[graph.nodes[edge]]
        worst = minimum(worst, product)
    return worst


@kernel
def run_ldpc(
    queue: np.ndarray,
    graph: Any,
    logits: np.ndarray,
    payload_out: np.ndarray,
    extrinsic_out: np.ndarray,
    valid_out: np.ndarray,
    iterations: int,
    limit: float,
) -> None:
    zero, count = lanes_like(logits, 0), graph.num_nodes
    inputs, own, beliefs = empty(zero, count, 1), empty(zero, count, 1), empty(zero, count, 1)
    sums, signs = empty(zero, count, 1), empty(zero, count, 1)
    messages, state = empty(zero, len(graph.nodes), 1), empty(zero, 1, 1)
    work = empty(zero, np.int64(np.diff(graph.starts).max()), 4)
    for node in range(count):
        inputs[node], sums[node] = 0, 0
    for node in graph.fillers:
        inputs[node] = -limit
    for edge in range(messages.rows):
        messages[edge] = 0
    words, done = np.full(WIDTH, IDLE), np.zeros(WIDTH, np.int64)
    while True:
        state[0] = 1
        for lane in range(WIDTH):
            if words[lane] == IDLE:
                word = claim(queue)
                if word < len(logits):
                    words[lane], done[lane], row = word, 0, logits[word]
                    put(state, 0, lane, 0)
                    for bit in range(len(row)):
                        put(inputs, graph.sent[bit], lane, row[bit])
        if words.max() == IDLE:
            return
        begun = state[0]
        for node in range(count):
            own[node] = minimum(maximum(0 - inputs[node], -limit), limit)
            beliefs[node], sums[node] = own[node] + sums[node] * begun, 0
        _update_checks(graph, beliefs, begun, limit, messages, sums, work)
        for node in range(count):
            belief = own[node] + sums[node]
            signs[node] = where(belief > 0, zero + 1, where(belief < 0, zero - 1, zero))
        state[0] = _worst_check(graph, signs)
        for lane in range(WIDTH):
            word, holds = words[lane], take(state, 0, lane) > 0
            done[lane] += 1
            if word != IDLE and (holds or done[lane] == iterations):
                valid_out[word], words[lane], bits = holds, IDLE, payload_out[word]
                for bit in range(len(bits)):
                    bits[bit] = take(signs, bit, lane) <= 0
                soft = extrinsic_out[word]
                for bit in range(len(soft)):
                    soft[bit] = -take(sums, graph.sent[bit], lane)
