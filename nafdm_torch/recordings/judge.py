"""A quick receiver that tries places, and what its decisions then say of each frame.

Once its bits are decided, a whole frame is a pilot. It shows the timing, the DC and the paths far
better than the pilot itself, and without a chirp's confusion of delay and Doppler.
"""

import math
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch.channels import Channel
from nafdm_torch.detectors.windowed_ep import strong_detector
from nafdm_torch.errors import ResultWarning
from nafdm_torch.link import Link
from nafdm_torch.receivers import Receiver
from nafdm_torch.receivers.basis import TABLE_STEP
from nafdm_torch.receivers.evidence import frame_evidence
from nafdm_torch.receivers.stage import innermost, stage_for
from nafdm_torch.recordings.resampling import Places, Signal
from nafdm_torch.recordings.trust import explained
from nafdm_torch.state import twin
from nafdm_torch.waveforms.ici import squared_magnitude

#: Over a frame's power: the noise that the receiver is told at 4QAM, until that is measured.
FIRST_NOISE = 0.03
LEAST_NOISE, MOST_NOISE = 1e-4, 0.5
#: The paths of a frame that are kept, and its first bits.
PATHS, BITS = 8, 256


class Verdict(NamedTuple):
    """On F places. ``power``, ``noise`` and ``spare`` are ``[F]``; the tensors have the power 1."""

    places: Places
    power: np.ndarray
    noise: np.ndarray
    spare: np.ndarray
    frames: Tensor
    channel: Channel
    bits: Tensor
    sent: Tensor
    left: Tensor

    def part(self, frames: slice) -> "Verdict":
        columns: Any = (column[frames] for column in self[1:])
        return Verdict(self.places.part(frames), *columns)


class Measured(NamedTuple):
    """What each of F frames says of its place. A weight is the inverse of a variance.

    Attributes:
        start: ``[F]``, as are its weight and the verdict's ``power``, ``noise`` and ``spare``.
        dc: ``[F, R]``, as is its weight.
        paths: ``[F, 3, PATHS]``: each one's power over the noise, its delay and its frequency.
        bits: The first that were decided, packed.
    """

    start: np.ndarray
    start_weight: np.ndarray
    dc: np.ndarray
    dc_weight: np.ndarray
    paths: np.ndarray
    power: np.ndarray
    noise: np.ndarray
    spare: np.ndarray
    bits: np.ndarray

    def part(self, frames: slice | np.ndarray) -> "Measured":
        return Measured(*(column[frames] for column in self))

    @classmethod
    def joined(cls, parts: list["Measured"]) -> "Measured":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Judge:
    """For frames that take ``period`` symbols each.

    Args:
        lender: A receiver for the link, which lends its tables, and its compensator if it has one.
    """

    def __init__(self, signal: Signal, link: Link, lender: nn.Module, period: int) -> None:
        self.signal, self.link, self.lender, self.period = signal, link, lender, period
        self.size, estimating = link.waveform.num_samples, stage_for("estimation", lender)
        assert link.layout is not None
        self.spread = link.layout.spread
        compensator = stage_for("compensation", lender)
        detector = compensator and twin(compensator, detector=innermost(lender), needs_channel=True)
        quick = strong_detector(link.waveform, link.constellation).rough()
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            self.receiver = Receiver(link, detector or quick).to(link.waveform.device)
        if not estimating.options["power_profile"]:
            self.receiver.unknowns = estimating.unknowns
        self.first_noise = FIRST_NOISE * 10 ** (-link.constellation.snr_offset_db / 20)

    def __call__(
        self, places: Places, noise: float | None = None, thorough: bool = False
    ) -> Verdict:
        """``noise`` is its variance in the file's unit. ``thorough`` asks the lender itself."""
        frames = self._frames(places)
        power = self._power(frames)
        frames = (frames / torch.from_numpy(power).sqrt()[:, None, None]).to(torch.complex64)
        frames = frames.to(self.link.waveform.device)
        received = frames.view(-1, *self.link.received_shape)
        share = np.full_like(power, self.first_noise) if noise is None else noise / power
        told = torch.from_numpy(share.clip(LEAST_NOISE, MOST_NOISE)).to(frames.real)
        found = (self.lender if thorough else self.receiver)(received, told)
        fit = explained(self.link, received, found.channel, found.bits)
        left = (fit.noise.cpu().numpy() + LEAST_NOISE) * power
        answer = found.channel, found.bits, fit.sent, fit.left
        return Verdict(places, power, left, fit.spare.cpu().numpy(), frames, *answer)

    def power_at(self, places: Places) -> np.ndarray:
        return self._power(self._frames(places))

    def _power(self, frames: Tensor) -> np.ndarray:
        power = squared_magnitude(frames).mean((1, 2)).numpy()
        return np.maximum(power * self.size / self.link.waveform.kept_samples, 1e-200)

    def _frames(self, places: Places, slope: bool = False) -> Tensor:
        values = self.signal.at(places.later(self.period - self.size), self.size, slope)
        return self.link.waveform.without_prefixes(torch.from_numpy(values))

    def measured(self, verdict: Verdict) -> Measured:
        """One step of Gauss and Newton on the timing and the DC, with the channel fitted anew."""
        places, frames, scale = verdict.places, verdict.frames, np.sqrt(verdict.power)[:, None]
        tone = np.exp(-2j * np.pi * places.frequency[:, None, None] * np.arange(self.size))
        # The tone's phase is 0 where the frame's is.
        dc = self.link.waveform.without_prefixes(torch.from_numpy(tone)).expand(frames.shape)
        slope = self._frames(places, slope=True) / torch.from_numpy(scale[..., None])
        rows = torch.stack([frames.to(slope), slope, dc], 2).to(frames.device)
        parts = self.receiver.unknowns.parts(3 * len(rows))
        parts = (slice(part.start // 3, part.stop // 3) for part in parts)
        sums = [self._beside_the_channel(rows[part], verdict.sent[part]) for part in parts]
        products, noise = torch.cat(sums).cpu().numpy(), (verdict.noise / verdict.power)[:, None]
        steepness = products[..., 1, 1].real.sum(1).clip(1e-12)
        late = -products[..., 1, 0].real.sum(1) / steepness
        room = products[..., 2, 2].real.clip(1e-12)
        return Measured(
            places.start + late,
            2 * steepness / noise[:, 0],
            places.dc + products[..., 2, 0] / room * scale / self.signal.gain,
            room / verdict.noise[:, None] * self.signal.gain**2,
            self._paths(verdict),
            verdict.power,
            verdict.noise,
            verdict.spare,
            np.packbits(verdict.bits[:, :BITS].cpu().numpy().astype(bool), axis=1),
        )

    def _beside_the_channel(self, rows: Tensor, sent: Tensor) -> Tensor:
        """The inner products of ``[F, R, 3, N]``, without all that a channel can make of it."""
        flat = rows.flatten(0, 2)
        noise = flat.real.new_full(flat.shape[:1], LEAST_NOISE)
        gram, matched = frame_evidence(self.receiver.basis, sent.to(rows), flat, noise)
        matched = matched.unflatten(0, (-1, 3))
        inside = matched.conj() @ torch.linalg.solve(gram[::3], matched.mT) * LEAST_NOISE
        return rows.conj() @ rows.mT - inside.unflatten(0, rows.shape[:2])

    def _paths(self, verdict: Verdict) -> np.ndarray:
        """The strongest tone of each tap, and then that of the rest, if a frame can part them."""
        instants, dopplers, tones = self._tones
        left = verdict.channel.taps[..., instants].flatten(1, -2).numpy(force=True)
        delays, rows = np.resize(verdict.channel.delays, left.shape[:2]), list[np.ndarray]()
        for _ in range(1 + (self.spread.max_doppler >= 0.5)):
            best = np.abs(left @ tones.conj().T).argmax(-1)
            gains = (left * tones[best].conj()).mean(-1)
            left = left - gains[..., None] * tones[best]
            clarity = np.square(np.abs(gains)) * (verdict.power / verdict.noise)[:, None]
            clarity *= not rows or np.abs(dopplers[best]) <= self.spread.max_doppler
            frequency = verdict.places.frequency[:, None] - dopplers[best] / self.size
            rows.append(np.stack([clarity, delays, frequency], 1))
        table = np.pad(np.concatenate(rows, -1), ((0, 0), (0, 0), (0, PATHS)))
        return np.take_along_axis(table, np.argsort(-table[:, :1], -1)[..., :PATHS], -1)

    @cached_property
    def _tones(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Some instants of a frame, Dopplers to just beyond the bound, and their tones there."""
        reach = self.spread.max_doppler + 0.5
        kept = self.link.waveform.without_prefixes(torch.ones(self.size)).nonzero()[:, 0].numpy()
        instants = kept[:: max(1, int(len(kept) / (16 * (reach + 1))))]
        dopplers = TABLE_STEP * np.arange(-round(reach / TABLE_STEP), round(reach / TABLE_STEP) + 1)
        tones = np.exp(-2j * np.pi * np.outer(dopplers, instants) / self.size)
        return instants, dopplers, tones.astype(np.complex64)

    def nats(self, spare: np.ndarray) -> float:
        """The logarithm of how much likelier these are frames than noise, at the least."""
        return float(spare.sum()) * self.link.data_symbols * math.log(2)
