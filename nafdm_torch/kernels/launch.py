"""From tensors to a detector kernel and back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.kernels.simd.lane_types import WIDTH
from nafdm_torch.kernels.simd.threads import run

# About a second of factorising, banded or dense.
LENGTHY_STEPS = 2e9
# What a lane of a dense kernel may hold on an array: as much as for 512 symbols on one antenna.
MAX_DENSE_BYTES = 72 * 512**2


class Batch(NamedTuple):
    """A kernel's input and output arrays, and which of their frames it is to do.

    But for ``frames`` and ``delays``, each is real, with a frame in each row. ``prior`` has no
    columns where there is none. ``size`` is N, and ``streams`` is T.
    """

    frames: np.ndarray
    received: np.ndarray
    taps: np.ndarray
    delays: np.ndarray
    noise_var: np.ndarray
    symbols: np.ndarray
    bits: np.ndarray
    logits: np.ndarray
    prior: np.ndarray
    size: int
    streams: int


@dataclass(frozen=True)
class Launch:
    """A kernel with a detector's settings.

    Attributes:
        entry: Called as ``entry(queue, batch, *settings(dtype))``.
        settings: The remaining arguments, for a complex dtype.
        bits_per_symbol: Sizes the output.
        lengthy: Whether a call can take seconds, so that Ctrl-C must be able to reach it.
        dense_bytes: What a thread holds beyond the channel's band, for each single-precision lane
            and with one antenna.
        takes_prior: Whether the kernel reads ``batch.prior``.
        takes_arrays: Whether it serves several antennas and streams.
        takes_slots: Whether it serves time slots with a prefix each, which the banded solve does
            not.
    """

    entry: Any
    settings: Callable[[torch.dtype], tuple[Any, ...]]
    bits_per_symbol: int
    dense_bytes: int = 0
    lengthy: bool = False
    takes_prior: bool = False
    takes_arrays: bool = False
    takes_slots: bool = False

    def serves(self, channel: Channel, prior: Tensor | None) -> bool:
        fits = self.takes_arrays and self._dense_bytes(channel) <= MAX_DENSE_BYTES
        return (prior is None or self.takes_prior) and (fits or len(channel.sent_shape) == 1)

    def _dense_bytes(self, channel: Channel) -> int:
        streams = channel.num_streams
        return self.dense_bytes * streams * (8 * streams + channel.num_antennas) // 9

    def run(
        self,
        received: Tensor,
        channel: Channel,
        noise_var: Tensor,
        delicate: Tensor,
        prior: Tensor | None = None,
        subcarriers: int | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Symbols, bits and logits of a flat batch, with the ``delicate`` frames in double.

        A stream has K = ``subcarriers`` symbols; by default as many as samples.
        """
        call = partial(self._call, channel.num_streams * (subcarriers or channel.num_samples))
        prior = noise_var.new_empty(len(received), 0) if prior is None else prior
        if received.dtype == torch.complex128 or not delicate.any():
            return call(received, channel, noise_var, prior, np.arange(len(received)))
        # Frame by frame, so that no frame's answer depends on which others share its batch.
        outputs = call(received, channel, noise_var, prior, np.flatnonzero(~delicate.numpy()))
        index, double = delicate.nonzero()[:, 0], torch.complex128
        inputs = received[index].to(double), channel[index].to(double), noise_var[index].double()
        parts = call(*inputs, prior[index], np.arange(len(index)))
        for output, part in zip(outputs, parts, strict=True):
            output[index] = part.to(output.dtype)
        return outputs

    def _call(
        self,
        size: int,
        received: Tensor,
        channel: Channel,
        noise_var: Tensor,
        prior: Tensor,
        frames: np.ndarray,
    ) -> tuple[Tensor, Tensor, Tensor]:
        count = len(received)
        logits = noise_var.new_empty(count, size * self.bits_per_symbol)
        bits = logits.new_empty(logits.shape, dtype=torch.int8)
        outputs = received.new_empty(count, size), bits, logits
        if len(frames) == 0:
            return outputs
        batch = batch_of(frames, received, channel, noise_var, *outputs)
        batch = batch._replace(prior=array_of(prior, noise_var.dtype))
        settings = self.settings(received.dtype)
        run_batch(self.entry, batch, self._dense_bytes(channel), *settings, lengthy=self.lengthy)
        return outputs


def batch_of(frames: np.ndarray, received: Tensor, channel: Channel, *rest: Tensor) -> Batch:
    """``rest`` is the noise variance and the three outputs."""
    count, size = len(received), channel.num_samples
    arrays = [rows_of(tensor, count) for tensor in (received, channel.cyclic_taps(), *rest)]
    arrays.append(np.empty((count, 0), arrays[0].dtype))
    arrays.insert(2, np.array(channel.delays) % size)
    return Batch._make((frames, *arrays, size, channel.num_streams))


def band_of(delays: Any, size: int) -> int:
    """Twice the longest way round the frame between two delays: the width of the folded band."""
    apart = np.abs(np.subtract.outer(delays, delays)) % size
    return 2 * int(np.minimum(apart, size - apart).max())


def thread_bytes(size: int, streams: int, band: int, tap_values: int, extra: int = 0) -> int:
    """What a thread holds in single precision. More than fits in memory is refused."""
    width = (band + 1) * streams - 1
    needed = WIDTH * (extra + 8 * size * streams * (2 * width + 16) + 8 * tap_values)
    what = f"num_subcarriers={size} with delays that span {band // 2} samples"
    if streams > 1:
        what = f"antennas.transmit={streams} at {what}"
    checks.fits_in_memory(what, needed, "lower one of them")
    return needed


def run_batch(
    entry: Any, batch: Batch, extra_bytes: int, *settings: Any, lengthy: bool = False
) -> None:
    """Run on as many threads as fit in memory, with ``extra_bytes`` a lane beside the band."""
    band, size = band_of(batch.delays, batch.size), batch.size * batch.streams
    sizes = batch.size, batch.streams, band, batch.taps.shape[1] // 2, extra_bytes
    per_thread = thread_bytes(*sizes) * batch.received.itemsize // 4
    threads = min(checks.MAX_WORKING_BYTES // per_thread or 1, -(-len(batch.frames) // WIDTH))
    steps = len(batch.frames) * size * (((band + 1) * batch.streams - 1) ** 2 + extra_bytes // 8)
    run(entry, threads, batch, *settings, lengthy=lengthy or steps > LENGTHY_STEPS)


def rows_of(tensor: Tensor, count: int) -> np.ndarray:
    """``count`` rows of real numbers, in which a complex number takes two places."""
    array = array_of(tensor).reshape(count, -1)
    return array.view(array.real.dtype)


def array_of(tensor: Tensor, dtype: torch.dtype | None = None) -> np.ndarray:
    """A contiguous array, which shares the tensor's memory where it can."""
    return tensor.detach().resolve_conj().resolve_neg().to("cpu", dtype).contiguous().numpy()
