"""Where in a stretch of samples a link's pilot shows, in time and in frequency.

The measure is the power of the samples' correlation with the pilot, at each time and carrier
offset. Behind a channel a frame leaves a pattern in it: peaks at the pilot's echoes, which the
power shows, and holes at its guards, which its logarithm shows. That pattern is looked for.
"""

import math

import numpy as np
import torch
from scipy import fft, ndimage

from nafdm_torch.link import Link
from nafdm_torch.streams import Stream, generator_for

#: Between the offsets that are tried, in bins.
STEP = 0.5
# The frames that the pattern is taken from, each behind so many random paths.
PATTERN_FRAMES, PATTERN_PATHS = 96, 2
# Over the usual power: how far noise fills a hole, and the peak that counts the most.
EMPTIEST, HIGHEST = 0.03, 12.0
# In standard errors: smaller marks are the pattern's own scatter.
FAINTEST = 3.0
# The pilot's correlation with itself from which a receiver may take one place for another.
ALIKE = 0.6


class PilotMatch:
    """For frames of ``period`` samples, and carrier offsets up to ``span`` bins either way."""

    @torch.no_grad()
    def __init__(self, link: Link, period: int, span: float) -> None:
        assert link.framing is not None
        self.period, self.size = period, link.waveform.num_samples
        pilots = link.waveform.without_prefixes(link.framing.samples).reshape(-1, self.size).numpy()
        self.pilots = pilots / np.linalg.norm(pilots, axis=-1, keepdims=True)
        self.offsets = _within(span)
        self.reach = math.ceil(link.framing.spread.max_doppler / STEP - 1e-6) + 2
        random, own = np.random.default_rng(0), _within(self.reach * STEP)
        noise = random.normal(size=(1, PATTERN_FRAMES * period, 2)) @ [1, 1j]
        usual = self._features(noise, own)[..., : -self.period]
        self.mean, self.spread = (f(usual, (1, 2), keepdims=True) for f in (np.mean, np.std))
        seen = (self._features(_behind_paths(link, period, random), own) - self.mean) / self.spread
        marks = seen.reshape(*seen.shape[:2], PATTERN_FRAMES, period).mean(2)
        marks[np.abs(marks) < FAINTEST / math.sqrt(PATTERN_FRAMES)] = 0
        # Of each mark, the copy that lies nearest to the frame's start.
        self.pattern = np.roll(marks, period // 2, -1).astype(np.float32)
        self.scatter = max(float(self._matched(usual).std()), 1e-30)

    def scores(self, samples: np.ndarray) -> np.ndarray:
        """For ``[R, length]``: ``[offsets, length]``, in standard deviations of what noise gives.

        The second index is that of a frame's first sample, with its prefix.
        """
        offsets = _within(self.offsets[-1] + self.reach * STEP)
        return self._matched(self._features(samples, offsets)) / self.scatter

    def _matched(self, features: np.ndarray) -> np.ndarray:
        length, rows = features.shape[-1], features.shape[1] - 2 * self.reach
        count = fft.next_fast_len(length + self.period, True)
        spectra = fft.rfft(((features - self.mean) / self.spread).astype(np.float32), count)
        marks = fft.rfft(self.pattern, count).conj()
        total = sum(
            spectra[kind, row : row + rows] * marks[kind, row]
            for kind, row in np.ndindex(marks.shape[:2])
        )
        return np.roll(fft.irfft(total, count), self.period // 2, -1)[:, :length]

    def _features(self, samples: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The correlation's relative power, and its logarithm: ``[2, offsets, length]``."""
        samples = samples / max(np.abs(samples).max(), 1e-300)
        samples = np.pad(samples, ((0, 0), (0, self.period)))[:, self.period - self.size :]
        length = samples.shape[1] - self.size
        total = np.r_[0, np.square(np.abs(samples)).mean(0).cumsum()]
        usual = ((total[self.size : -1] - total[:length]) / self.size).astype(np.float32)
        power = np.square(np.abs(self._correlation(samples, offsets)[..., :length])).mean((1, 2))
        power = np.where(usual > 1e-10, power / usual.clip(1e-10), 1)
        return np.stack([np.minimum(power, HIGHEST), np.log(power + EMPTIEST)])

    def _correlation(self, samples: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """``[offsets, R, T, lags]``. On this many bins, an offset is a whole number of them."""
        each = round(self.size / STEP)
        ratio = math.ceil(samples.shape[1] / each)
        spectrum = fft.fft(samples.astype(np.complex64), ratio * each)
        pilots = fft.fft(self.pilots.astype(np.complex64), ratio * each).conj()
        moved = np.stack([np.roll(pilots, round(bins / STEP) * ratio, -1) for bins in offsets])
        return fft.ifft(spectrum[:, None] * moved[:, None], overwrite_x=True)

    def aliases(self) -> np.ndarray:
        """The moves in samples and in bins ``[2, A]`` that leave the pilot much as it is."""
        offsets, lags = _within(2 * self.offsets[-1]), np.arange(1 - self.size, self.size)
        alone = np.pad(self.pilots[:1], ((0, 0), (0, self.size)))
        likeness = np.abs(self._correlation(alone, offsets)[:, 0, 0, lags])
        peaks = (likeness > ALIKE) & (likeness == ndimage.maximum_filter(likeness, (3, 1)))
        peaks[len(offsets) // 2, self.size - 1] = False
        rows, columns = np.nonzero(peaks)
        order = np.argsort(-likeness[peaks], kind="stable")
        return np.stack([lags[columns], offsets[rows]])[:, order]


def _behind_paths(link: Link, period: int, random: np.random.Generator) -> np.ndarray:
    """Random frames in a row ``[R, samples]``, each behind paths that the pilot allows for."""
    assert link.framing is not None
    waveform, (delays, doppler) = link.waveform, link.framing.spread
    shape = (PATTERN_FRAMES, link.frame_bits)
    bits = torch.randint(2, shape, generator=generator_for(Stream.ANALYSIS, 0))
    sent = waveform.add_prefix(link.modulate(bits.to(waveform.device), torch.complex64))
    frames = sent.reshape(PATTERN_FRAMES, -1, sent.shape[-1]).cpu().numpy()
    time, received = np.arange(period) / waveform.num_samples, np.zeros((len(frames), period)) + 0j
    for frame, stream, _ in np.ndindex(*frames.shape[:2], PATTERN_PATHS):
        turn = np.exp(2j * np.pi * random.uniform(-doppler, doppler) * time)
        late = np.roll(frames[frame, stream], random.choice(delays))[-period:]
        received[frame] += complex(*random.normal(size=2)) * turn * late
    return (received / received.std(1, keepdims=True)).reshape(1, -1)


def _within(span: float) -> np.ndarray:
    steps = int(span / STEP + 1e-9)
    return STEP * np.arange(-steps, steps + 1)
