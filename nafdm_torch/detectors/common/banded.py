"""The equaliser's banded solve in torch, for any device and any kind of derivative.

M = H_T^H H_T + sigma^2 I is cyclically banded. Cut into blocks at least as long as the band is
wide, it couples each block to its two neighbours alone. Cyclic reduction eliminates every second
block at once, which leaves a system of the same form. So log N steps solve it, in O(N) memory.
On an array, a block holds its samples of all the streams.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from nafdm_torch.channels import ArrayChannel

# Smaller blocks would save little work, and take more steps.
SHORTEST_BLOCK = 8


class Blocks(NamedTuple):
    """Of a Hermitian matrix, each ``[B, n, b, b]``. The last block's next is the first.

    Attributes:
        own: On the diagonal.
        onward: From the rows of each block to the columns of the next.
    """

    own: Tensor
    onward: Tensor


def solve(received: Tensor, channel: ArrayChannel, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """M^-1 H_T^H r ``[B, T, N]``, and each stream's part of tr(M^-1) ``[B, T]``."""
    samples = channel.adjoint(received)
    size, streams, diagonals = channel.num_samples, channel.num_streams, _diagonals(channel)
    reach = diagonals.shape[1] - 1
    count = 1 << max(0, (size // max(reach, SHORTEST_BLOCK // streams, 1)).bit_length() - 1)
    # The blocks differ by one sample at most, and the short ones end in a spare place.
    length, time = -(-size // count), torch.arange(size + reach, device=samples.device)
    block = time * count // size
    place = time + (block * size).neg().div(count, rounding_mode="floor")
    positions = (block * length + place)[:size]

    later = time[:size] + time[: reach + 1, None]
    entries = 2 * length * positions + length * (block[later] - block[:size]) + place[later]
    rows = diagonals.new_zeros(len(samples), 2 * count * length**2, streams, streams)
    rows = rows.index_add(1, entries.flatten(), diagonals.flatten(1, 2))
    rows = rows.unflatten(1, (count, length, 2 * length)).transpose(3, 4)
    upper, onward = rows.flatten(4).flatten(2, 3).chunk(2, -1)
    loading = noise_var.new_ones(len(samples), count * length, streams)
    loading = loading.index_copy(1, positions, noise_var[:, None, None].expand(-1, size, streams))
    own = upper + upper.mH + torch.diag_embed(loading.reshape(upper.shape[:-1]))

    spread = samples.new_zeros(loading.shape).index_copy(1, positions, samples.mT)
    solved, inverse = _reduce(Blocks(own, onward), spread.reshape(*own.shape[:-1], 1))
    variances = inverse.own.diagonal(dim1=-2, dim2=-1).real.reshape(loading.shape)
    return solved.reshape(loading.shape)[:, positions].mT, variances[:, positions].sum(1)


def _diagonals(channel: ArrayChannel) -> Tensor:
    """U[n, n + k] as ``[B, K, N, T, T]``, for the cyclically upper U with U + U^H = H^H H."""
    size, taps, pairs = channel.num_samples, channel.cyclic_taps().movedim(2, -1), []
    for first, delay in enumerate(channel.delays):
        for second, other in enumerate(channel.delays[: first + 1]):
            lag = (delay - other) % size
            nearer = 2 * lag <= size
            pairs.append(
                (first, second, delay, lag) if nearer else (second, first, other, size - lag)
            )
    left, right, delays, lags = torch.tensor(pairs, device=taps.device).T
    terms = [one[:, left, ..., None].conj() * one[:, right, :, None] for one in taps.unbind(1)]
    products = sum(terms[1:], start=terms[0]) / (1 + (left == right))[:, None, None, None]
    time = (torch.arange(size, device=taps.device) + delays[:, None]) % size
    products = products.gather(2, time[..., None, None].expand_as(products))
    empty = taps.new_zeros(len(taps), 1 + max(lag for *_, lag in pairs), *products.shape[2:])
    return empty.index_add(1, lags, products)


def _reduce(system: Blocks, samples: Tensor) -> tuple[Tensor, Blocks]:
    """The solution for ``samples`` ``[B, n, b, 1]``, and the same blocks of the inverse."""
    own, onward = system
    length = own.shape[-1]
    with_unit = pad(samples, (0, length)) + pad(torch.eye(length, device=own.device), (1, 0))
    if own.shape[1] == 1:
        solved, inverse = _solved(own + onward + onward.mH, with_unit).split([1, length], -1)
        return solved, Blocks(inverse, inverse)

    # Each odd block in terms of the even ones on its left and right: y - P x_left - Q x_right.
    to_left, to_right = onward[:, 0::2].mH, onward[:, 1::2]
    answers = _solved(own[:, 1::2], torch.cat([with_unit[:, 1::2], to_left, to_right], -1))
    y, alone, p, q = answers.split([1, length, length, length], -1)
    halved = Blocks(own[:, 0::2] - to_left.mH @ p - (to_right.mH @ q).roll(1, 1), -to_left.mH @ q)
    rest = samples[:, 0::2] - to_left.mH @ y - (to_right.mH @ y).roll(1, 1)
    even, inverse = _reduce(halved, rest)

    odd = y - p @ even - q @ even.roll(-1, 1)
    with_left = -(p @ inverse.own + q @ inverse.onward.mH)
    with_right = -(p @ inverse.onward + q @ inverse.own.roll(-1, 1))
    with_itself = alone - with_left @ p.mH - with_right @ q.mH
    whole = Blocks(_in_turns(inverse.own, with_itself), _in_turns(with_left.mH, with_right))
    return _in_turns(even, odd), whole


def _solved(matrices: Tensor, columns: Tensor) -> Tensor:
    """They are positive definite, so the check is left out, which would wait for the device."""
    return torch.linalg.solve_ex(matrices, columns).result


def _in_turns(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack([even, odd], 2).flatten(1, 2)
