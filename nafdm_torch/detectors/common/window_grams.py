"""The Gram matrices G = F^H F of windows of neighbouring symbols, for the link F = H_T A^H."""

import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.channels.array import as_array
from nafdm_torch.detectors.common.sweep import has_chirps
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.fourier import phasor

VALUES_AT_ONCE = 2**20


def window_grams(waveform: Waveform, channel: Channel, width: int) -> "WindowGrams":
    """For a flat batch of channels."""
    return (_ChirpGrams if has_chirps(waveform) else WindowGrams)(waveform, channel, width)


class WindowGrams:
    """From the columns of F, in O(N W^2) a window."""

    def __init__(self, waveform: Waveform, channel: Channel, width: int) -> None:
        self.waveform, self.channel, self.width = waveform, channel, width

    def __call__(self, frames: Tensor, starts: Tensor) -> Tensor:
        """For the windows from the subcarriers ``starts`` on, in the ``frames``.

        Each is W T x W T, and the streams take turns at each subcarrier. A window may go on from
        the last subcarrier to the first.
        """
        size, streams = self.waveform.num_subcarriers, self.channel.num_streams
        turns = torch.arange(self.width * streams, device=starts.device)
        symbols = (starts[:, None] + turns // streams) % size + turns % streams * size
        values = len(turns) * streams * self.channel.num_antennas * size
        step, parts = max(1, VALUES_AT_ONCE // values), []
        for some, index in zip(frames.split(step), symbols.split(step), strict=True):
            columns = LinearSystem(self.waveform, self.channel[some]).columns(index).flatten(2)
            parts.append(columns.conj() @ columns.mT)
        return torch.cat(parts)


class _ChirpGrams(WindowGrams):
    """In O(N L W) a frame and O(L W^2) a window.

    The diagonal c of Q = H_T^H H_T adds exp(j 2 pi (c2 (v^2 - u^2) + alpha v c / N)) T_c[v - u] to
    G[u, v], with T_c[k] = sum_m Q[m, m + c] exp(j 2 pi (c1 (2 m + c) c + alpha k m / N)) / K. So
    one table T serves all the windows of a frame. The corners of Q are diagonals of their own.
    An array has such a table for each pair of streams.
    """

    def __init__(self, waveform: Waveform, channel: Channel, width: int) -> None:
        super().__init__(waveform, channel, width)
        size, count = channel.num_samples, waveform.num_subcarriers
        alpha, self.c1, c2 = (waveform.current(name) for name in ("alpha", "c1", "c2"))
        self.lags = sorted({(a - b) % size for a in channel.delays for b in channel.delays})
        taps, self.index = channel.taps, torch.arange(size, device=channel.taps.device).double()
        distance = torch.arange(1 - width, width, device=taps.device)
        fourier = phasor(alpha * self.index[:, None] * distance / size) / count
        self.fourier = fourier.to(taps.dtype)
        carriers = torch.arange(count, device=taps.device).double()
        slopes = alpha * carriers[:, None] * carriers.new_tensor(self.lags) / size
        self.slopes = phasor(slopes).to(taps.dtype)
        plain = not isinstance(c2, Tensor) and c2 == 0
        self.chirp = None if plain else phasor(c2 * carriers**2).to(taps.dtype)
        self.known = torch.zeros(len(taps), dtype=torch.bool, device=taps.device)
        streams = channel.num_streams
        self.table = taps.new_empty(len(taps), len(self.lags), streams**2 * len(distance))

    def __call__(self, frames: Tensor, starts: Tensor) -> Tensor:
        last = len(self.slopes) - self.width
        grams = self._from_table(frames, starts.clamp_max(last))
        if len(across := (starts > last).nonzero()[:, 0]):
            grams[across] = super().__call__(frames[across], starts[across])
        return grams

    def _from_table(self, frames: Tensor, starts: Tensor) -> Tensor:
        if len(new := frames[~self.known[frames]].unique()):
            self.table[new], self.known[new] = self._table_of(as_array(self.channel)[new]), True
        width, streams = self.width, self.channel.num_streams
        symbols = starts[:, None] + torch.arange(width, device=starts.device)
        by_distance = self.slopes[symbols] @ self.table[frames]
        # Entry [v, v - u + W - 1] becomes [u, v]. A stride cannot be negative, so u runs backwards.
        row, pairs = by_distance.shape[-1], streams**2
        shape = (len(frames), width, streams, width, streams)
        upper = by_distance.as_strided(shape, (width * row, pairs, streams, row + pairs, 1)).flip(1)
        upper = upper.reshape(len(frames), width * streams, width * streams)
        if self.chirp is not None:
            chirp = self.chirp[symbols].repeat_interleave(streams, 1)
            upper = upper * chirp[:, None] * chirp.conj()[..., None]
        return upper + upper.mH

    def _table_of(self, channel: Channel) -> Tensor:
        """Of Q's upper triangle, with half of its diagonal: by lag, distance and two streams."""
        size, taps = channel.num_samples, channel.cyclic_taps()
        twice, rows = torch.cat([taps, taps], -1), []
        for lag in self.lags:
            length, terms = size - lag, []
            for tap, delay in enumerate(channel.delays):
                seen = twice[..., delay % size :][..., :length]
                others = [i for i, d in enumerate(channel.delays) if (delay - d) % size == lag]
                terms += [
                    antenna[:, :, None, tap].conj() * antenna[:, None, :, other]
                    for antenna in seen.unbind(1)
                    for other in others
                ]
            chirp = phasor(self.c1 * (2 * self.index[:length] + lag) * lag) * (1 if lag else 0.5)
            diagonal = sum(terms[1:], start=terms[0]) * chirp.to(taps.dtype)
            rows.append((diagonal @ self.fourier[:length]).movedim(-1, 1).flatten(1))
        return torch.stack(rows, 1)
