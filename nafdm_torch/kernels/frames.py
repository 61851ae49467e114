"""Moving frames into lanes and out again, and passing them through their channel."""

from typing import Any

from nafdm_torch.kernels.alphabet import Alphabet, decide
from nafdm_torch.kernels.grids import empty, put, take
from nafdm_torch.kernels.jit import helper
from nafdm_torch.kernels.lane_types import WIDTH, Grid
from nafdm_torch.kernels.lanes import conj, lanes_like, mac, pair
from nafdm_torch.kernels.launch import Batch


@helper
def load(batch: Batch, first: int) -> tuple[Grid, Grid, Any]:
    """Received ``[N]``, taps ``[L, N]`` and noise variance of the frames from ``first`` on."""
    zero = lanes_like(batch.noise_var, 0)
    count, size = batch.taps.shape[1:]
    received, taps = empty(pair(zero, zero), size, 1), empty(pair(zero, zero), count, size)
    noise = empty(zero, 1, 1)
    for lane in range(WIDTH):
        # Spare lanes repeat the last frame, so that they hold nothing that slows the others.
        frame = batch.frames[min(first + lane, len(batch.frames) - 1)]
        put(noise, 0, lane, batch.noise_var[frame])
        for n in range(size):
            put(received, n, lane, batch.received[frame, n])
        for tap in range(count):
            for n in range(size):
                put(taps, (tap, n), lane, batch.taps[frame, tap, n])
    return received, taps, noise[0]


@helper
def store(batch: Batch, first: int, alphabet: Alphabet, logits: Grid) -> None:
    symbols = decide(alphabet, logits)
    for lane in range(min(WIDTH, len(batch.frames) - first)):
        frame = batch.frames[first + lane]
        for n in range(symbols.rows):
            batch.symbols[frame, n] = take(symbols, n, lane)
        for bit in range(logits.rows):
            batch.logits[frame, bit] = take(logits, bit, lane)
        for bit in range(logits.rows):
            batch.bits[frame, bit] = batch.logits[frame, bit] > 0


@helper
def through_channel(taps: Grid, delays: Any, samples: Grid) -> Grid:
    """H_T s."""
    size = samples.rows
    result = empty(samples[0], size, 1)
    for n in range(size):
        total = samples[0] * 0
        for tap in range(taps.rows):
            source = n - delays[tap]
            total = mac(total, taps[tap, n], samples[source + size if source < 0 else source])
        result[n] = total
    return result


@helper
def back_through_channel(taps: Grid, delays: Any, samples: Grid) -> Grid:
    """H_T^H r."""
    size = samples.rows
    result = empty(samples[0], size, 1)
    for n in range(size):
        total = samples[0] * 0
        for tap in range(taps.rows):
            source = n + delays[tap]
            source -= size if source >= size else 0
            total = mac(total, conj(taps[tap, source]), samples[source])
        result[n] = total
    return result
