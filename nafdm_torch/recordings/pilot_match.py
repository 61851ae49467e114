"""Where in a stretch of samples a link's pilot shows, in time and in frequency.

The measure is the power of the samples' correlation with the pilot, at each time and carrier
offset, summed over the frames. Behind a channel, frames leave a pattern in it: more than the usual
power at the pilot's echoes, and less at its guards. That pattern is looked for.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from nafdm_torch.link import Link
from nafdm_torch.recordings.pilot_hints import turned
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.waveforms.fourier import phasor
from nafdm_torch.waveforms.ici import squared_magnitude

#: Between the offsets that are tried, in bins.
STEP = 0.5
PATTERN_FRAMES, NOISE_DRAWS = 64, 16
# Noise fills a guard up to this share. Smaller marks than the second are the pattern's own scatter.
EMPTIEST, FAINTEST = 0.3, 0.2


class PilotMatch:
    """For frames that follow each other every ``period`` samples, and ``offsets`` a STEP apart."""

    @torch.no_grad()
    def __init__(self, link: Link, period: int, offsets: Tensor) -> None:
        assert link.framing is not None
        waveform, (delays, doppler) = link.waveform, link.framing.spread
        self.period, self.size, self.offsets = period, waveform.num_samples, offsets
        pilots = link.framing.samples.reshape(-1, self.size).to(torch.complex64)
        self.pilots = pilots / pilots.norm(dim=-1, keepdim=True)
        generator = generator_for(Stream.ANALYSIS, 0)
        bits = torch.randint(2, (PATTERN_FRAMES, link.frame_bits), generator=generator)
        frames = waveform.add_prefix(link.modulate(bits.to(waveform.device), torch.complex64)).cpu()
        sent = frames[..., -period:].movedim(0, -2).reshape(len(pilots), -1)
        spread = math.ceil(doppler / STEP - 1e-6)
        self.reach = spread + 2
        clean, energies = self._folded(sent, offsets_within(self.reach + spread))
        clean = avg_pool1d((clean / energies.sum(0)).T, 2 * spread + 1, 1).T
        pattern = torch.stack([clean.roll(delay, -1) for delay in delays]).mean(0)
        marks = torch.where(pattern.abs() > FAINTEST, pattern, 0)
        self.weights = 1 - 1 / (1 + marks).clamp_min(EMPTIEST)
        self.scatter = 1.0
        noise = torch.randn(1, 4 * period, dtype=torch.complex64, generator=generator)
        self.scatter = self.scatter_like(noise, generator).square().mean().sqrt().item()

    def scatter_like(self, samples: Tensor, generator: torch.Generator) -> Tensor:
        """The rms score at each offset, of noise that has the spectrum of these samples."""
        scores = [self.scores(scrambled(samples, generator)) for _ in range(NOISE_DRAWS)]
        return torch.cat(scores, 1).square().mean(1).sqrt().clamp_min(1e-30)

    def scores(self, samples: Tensor) -> Tensor:
        """For ``[R, samples]``: ``[offsets, period]``, in standard deviations of what noise gives.

        The second index is that of a frame's first sample, with its prefix.
        """
        samples = samples / samples.abs().amax().clamp_min(torch.finfo(samples.real.dtype).tiny)
        count = len(self.offsets) + 2 * self.reach
        offsets = self.offsets[0] + STEP * (torch.arange(count) - self.reach)
        excess, energies = self._folded(samples.to(torch.complex64), offsets)
        spectra = torch.fft.rfft(excess).unfold(0, len(self.weights), 1)
        matched = torch.fft.irfft((spectra * torch.fft.rfft(self.weights).mH).sum(-1), self.period)
        usual = energies.mean(1).norm() / math.sqrt(len(samples))
        return matched / (self.scatter * usual).clamp_min(1e-30)

    def likeliest(self, scores: Tensor, count: int) -> list[tuple[int, float]]:
        """The first samples and the offsets of the highest peaks."""
        peaks = scores.masked_fill(scores < max_pool1d(scores.T, 3, 1, 1).T, -math.inf).flatten()
        places = peaks.topk(min(count, int(peaks.isfinite().sum()))).indices.tolist()
        return [(at % self.period, self.offsets[at // self.period].item()) for at in places]

    def _folded(self, samples: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The power beyond the usual ``[offsets, period]``, and the usual ``[frames, period]``."""
        size, period, length = self.size, self.period, samples.shape[-1]
        samples = pad(samples, (0, -length % period + period + size))[:, period - size :]
        kept, count = length + -length % period, 2 ** (samples.shape[-1] - 1).bit_length()

        def by_frame(values: Tensor) -> Tensor:
            return values[:kept].view(-1, period)

        total = pad(squared_magnitude(samples).mean(0).double().cumsum(0), (1, 0))
        usual = by_frame((total[size:] - total[:-size]).float() / size)
        spectrum = torch.fft.fft(samples, count)[:, None]
        rows = []
        for offset in offsets.tolist():
            pilots = torch.fft.fft(turned(self.pilots, offset).to(self.pilots), count)
            power = squared_magnitude(torch.fft.ifft(spectrum * pilots.conj())).mean((0, 1))
            rows.append((by_frame(power) - usual).sum(0))
        return torch.stack(rows), usual


def scrambled(samples: Tensor, generator: torch.Generator) -> Tensor:
    """Noise with the spectrum of each row."""
    turns = torch.rand(samples.shape, generator=generator)
    return torch.fft.ifft(torch.fft.fft(samples) * phasor(turns.double()).to(samples))


def offsets_within(steps: int) -> Tensor:
    """Either side of 0."""
    return STEP * torch.arange(-steps, steps + 1)
