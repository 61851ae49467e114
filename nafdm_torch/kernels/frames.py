"""Moving frames into lanes and out again, and passing them through their channel.

On an array, a vector holds antenna after antenna, or stream after stream. The taps have a row for
each antenna, stream and delay, in that order.
"""

from typing import Any

from nafdm_torch.kernels.alphabet import Alphabet, decide
from nafdm_torch.kernels.launch import Batch
from nafdm_torch.kernels.simd.compiling import helper
from nafdm_torch.kernels.simd.grids import axes_of, empty
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import conj, lanes_like, mac, pair
from nafdm_torch.kernels.simd.transpose import gather, scatter


@helper
def load(batch: Batch, first: int) -> tuple[Grid, Grid, Any]:
    """Received ``[N]``, taps ``[L, N]`` and noise variance of the frames from ``first`` on."""
    zero = lanes_like(batch.noise_var, 0)
    length, size = batch.received.shape[1], batch.size
    received = empty(pair(zero, zero), length // 2, 1)
    taps = empty(pair(zero, zero), batch.taps.shape[1] // (2 * size), size)
    gather(batch.received, batch.frames, first, axes_of(received), length, length)
    gather(batch.taps, batch.frames, first, axes_of(taps), 2 * taps.stride, 2 * size)
    return received, taps, load_rows(batch.noise_var, batch.frames, first)[0]


@helper
def load_rows(array: Any, frames: Any, first: int) -> Grid:
    """A real vector for each frame, such as its prior. It may have no entries."""
    values = empty(lanes_like(array, 0), array.shape[1], 1)
    if values.rows:
        gather(array, frames, first, values, values.rows, values.rows)
    return values


@helper
def store(batch: Batch, first: int, alphabet: Alphabet, logits: Grid) -> None:
    symbols, length = decide(alphabet, logits), batch.symbols.shape[1]
    scatter(batch.symbols, batch.frames, first, axes_of(symbols), length, length)
    scatter(batch.logits, batch.frames, first, logits, logits.rows, logits.rows)
    for lane in range(min(WIDTH, len(batch.frames) - first)):
        frame = max(batch.frames[first + lane], 0)
        for bit in range(logits.rows):
            batch.bits[frame, bit] = batch.logits[frame, bit] > 0


@helper
def through_channel(taps: Grid, delays: Any, samples: Grid) -> Grid:
    """H_T s."""
    size, count = taps.columns, len(delays)
    streams = samples.rows // size
    antennas = taps.rows // (count * streams)
    result, zero = empty(samples[0], antennas * size, 1), samples[0] * 0
    for antenna in range(antennas):
        for stream in range(streams):
            row, start, end = (antenna * streams + stream) * count, stream * size, antenna * size
            for n in range(size):
                total = result[end + n] if stream else zero
                for tap in range(count):
                    source = n - delays[tap]
                    source += size if source < 0 else 0
                    total = mac(total, taps[row + tap, n], samples[start + source])
                result[end + n] = total
    return result


@helper
def left_over(received: Grid, taps: Grid, delays: Any, samples: Grid) -> Grid:
    """r - H_T s."""
    residual = through_channel(taps, delays, samples)
    for n in range(residual.rows):
        residual[n] = received[n] - residual[n]
    return residual


@helper
def back_through_channel(taps: Grid, delays: Any, samples: Grid) -> Grid:
    """H_T^H r."""
    size, count = taps.columns, len(delays)
    antennas = samples.rows // size
    streams = taps.rows // (count * antennas)
    result, zero = empty(samples[0], streams * size, 1), samples[0] * 0
    for stream in range(streams):
        for n in range(size):
            total = zero
            for tap in range(count):
                row, source = stream * count + tap, n + delays[tap]
                source -= size if source >= size else 0
                total = mac(total, conj(taps[row, source]), samples[source])
                for antenna in range(1, antennas):
                    gain = taps[row + antenna * streams * count, source]
                    total = mac(total, conj(gain), samples[antenna * size + source])
            result[stream * size + n] = total
    return result
