"""Running a detector over a recording, piece by piece, and summing its answers up."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from nafdm_torch.detectors import Detection
from nafdm_torch.errors import MisfitWarning
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.progress import progress_bar
from nafdm_torch.receivers import Compensator, Receiver
from nafdm_torch.receivers.adapter import Adapter
from nafdm_torch.receivers.stage import stage_for
from nafdm_torch.recordings import Convention, Recording, confidence, estimates
from nafdm_torch.recordings.findings import Findings
from nafdm_torch.recordings.layout import TAP_VALUES_AT_ONCE
from nafdm_torch.recordings.trust import is_trusted
from nafdm_torch.simulation import Tally
from nafdm_torch.state import evaluating

# A training holds its frames in memory.
ADAPTED_SAMPLES = 2**20


def detect_recording(
    recording: Recording, detector: nn.Module, link: Link, exact_channel: bool = True
) -> tuple[dict[str, Any], str]:
    """The arrays to write, in the recording's orientation, and a line that sums them up."""
    device, unknown = link.waveform.device, torch.empty(0)
    adapter, framing = Adapter(detector), link.framing
    answers = _Answers(recording, link)
    with answers.bar, evaluating(detector):
        for received, channel, noise_var in recording.batches():
            known = link.waveform.behind_prefix(channel.to(device))
            seen = received.to(device), known, noise_var.to(device)
            answers.add(adapter.receive(link, Frames(unknown, unknown, *seen, framing)))
    misfits = partial(confidence.given_misfits, recording, link)
    if exact_channel and (problem := answers.confidence_problem(misfits)):
        advice = "Check that they belong to these frames, in this order, and the channel too"
        warnings.warn(f"{problem}. {advice}", MisfitWarning, stacklevel=2)
    return answers.summed_up()


def estimate_recording(
    recording: Recording,
    detector: nn.Module,
    link: Link,
    convention: Convention,
    noise_given: bool,
    carrier_offset: float = 0.0,
    found: Findings | None = None,
) -> tuple[dict[str, Any], str]:
    """Likewise for frames without their channel. The paths are written under ``convention``.

    ``found`` is from the search for the frames, if there was one.
    """
    receiver: Receiver = stage_for("estimation", detector)
    found = found or Findings()
    paths, table = [], np.empty((len(recording), 4))
    pairs = link.antennas.receive * link.antennas.transmit
    step = max(1, TAP_VALUES_AT_ONCE // (pairs * receiver.basis.size * len(receiver.basis.delays)))
    answers = _Answers(recording, link)
    with answers.bar, evaluating(detector):
        for first in range(0, len(recording), step):
            part = slice(first, first + step)
            received, noise_var, _ = recording.select(part).tensors(link.waveform.device)
            answer = detector(received, noise_var if noise_given else None)
            paths.append(torch.stack(receiver.paths(answer), -1).cpu().numpy())
            table[part] = estimates.unexplained(link, received, answer).cpu().numpy()
            answers.add(answer)
    width, whole = max(part.shape[-2] for part in paths), [(0, 0)] * (paths[0].ndim - 2)
    padded = [np.pad(part, [*whole, (0, width - part.shape[-2]), (0, 0)]) for part in paths]
    gains, delays, dopplers = np.moveaxis(np.concatenate(padded), -1, 0)
    delays = delays.real.copy()
    gains, dopplers = convention.their_paths(gains, delays, dopplers.real, link.waveform)
    channel = {"gains": gains * recording.gain_scale, "delays": delays, "dopplers": dopplers}
    ratios, trusted = table[:, 2:3] / table[:, 1:2].clip(1e-300), is_trusted(link, table[:, 3:])
    quality = {"frame_snr_db": 10 * np.log10(ratios.clip(1e-30)), "trusted": trusted.astype("u1")}
    written, summary = answers.summed_up(
        **channel, noise_var=table[:, 1:2], **quality, **found.by_frame
    )
    snr_db = 10 * np.log10(max(table[:, 2].sum(), 1e-300) / max(table[:, 1].sum(), 1e-300))
    summary += f"; estimated {np.count_nonzero(gains) / (len(gains) * pairs):.1f} paths a frame"
    summary += " and pair of antennas" * (pairs > 1)
    summary += "" if noise_given else f"{',' * (pairs > 1)} and an SNR of {snr_db:.1f} dB"
    summary += f"; {trusted.sum()} of the frames are trusted"
    recording = replace(recording, noise_var=table[:, 1])
    with evaluating(receiver):
        misfits = partial(confidence.estimated_misfits, recording, link, receiver)
        problem = estimates.problem(
            estimates.Outcome(recording, noise_given, table, answers.arrays["symbols"]),
            answers.confidence_problem(misfits),
            link,
            receiver,
            carrier_offset,
            found.leaves_only_noise,
        )
    if not (problem or trusted.any()) and found.told and recording.bits is None:
        problem = (
            "no frame is trusted: the bits fit little better than they would fit noise. Either the "
            "SNR is too low for this modulation and detector, or the waveform's keys are wrong"
        )
    if problem:
        warnings.warn(problem, MisfitWarning, stacklevel=2)
    return written, summary


def adapted(
    detector: nn.Module, link: Link, recording: Recording, noise_given: bool, steps: int | None
) -> nn.Module:
    """A copy, with a compensator that has learned from its decisions on some of the frames."""
    from nafdm_torch.runs.training import train

    # The link goes with it, so that both still share one transmitter.
    detector, link = copy.deepcopy((detector, link))
    if stage_for("compensation", detector) is None:
        detector = Compensator(link, detector).to(link.waveform.device)
    few = recording.spread_over(max(2, ADAPTED_SAMPLES // math.prod(link.received_shape)))
    unknown: Any = None
    if few.channel:
        received, channel, noise_var = few.observation(torch.complex64)
        data = Frames(unknown, unknown, received, link.waveform.behind_prefix(channel), noise_var)
    else:
        received, noise_var, _ = few.tensors(torch.device("cpu"))
        scale = received.abs().square().mean().clamp_min(1e-300)
        noise_var = (noise_var / scale).float() if noise_given else unknown
        scaled = (received / scale.sqrt()).to(torch.complex64)
        data = Frames(unknown, unknown, scaled, unknown, noise_var)
    train(link, detector, steps=steps, data=data, labels="decisions")
    return detector.eval()


def equalised(few: Recording, link: Link, receiver: nn.Module) -> np.ndarray:
    """The decided symbols, each with the noise that a matched filter finds on it, ``[F, K]``."""
    received, noise_var, _ = few.tensors(link.waveform.device)
    waveform, framing = link.waveform, link.framing
    with evaluating(receiver):
        found = receiver(received, noise_var)
        assert framing is not None
        left = waveform.without_prefixes(received - found.channel.apply(link.modulate(found.bits)))
        matched = framing.picked(waveform.demodulate(found.channel.adjoint(left)).flatten(1))
        gains = found.channel.stream_powers().repeat_interleave(len(framing.subcarriers), -1)
        noise = matched / (framing.amplitude * gains).clamp_min(1e-300)
        return (link.constellation.map(found.bits) + noise).numpy(force=True)


class _Answers:
    """A detector's answers, piece by piece, in arrays that are made once."""

    def __init__(self, recording: Recording, link: Link) -> None:
        self.recording = recording
        self.arrays: dict[str, np.ndarray] = {}
        self.errors = np.zeros((len(recording), link.antennas.transmit), int)
        self.done, self.stated_errors, self.budget_hits = 0, 0.0, 0
        self.bar = progress_bar(len(recording))

    def add(self, found: Detection) -> None:
        part = slice(self.done, self.done + len(found.bits))
        for name in ("bits", "symbols", "logits"):
            piece = getattr(found, name).cpu().numpy()
            if name not in self.arrays:
                self.arrays[name] = np.empty((len(self.recording), piece.shape[1]), piece.dtype)
            self.arrays[name][part] = piece
        if self.recording.bits is not None:
            wrong = self.arrays["bits"][part] != self.recording.bits[part]
            self.errors[part] = wrong.reshape(*self.errors[part].shape, -1).sum(-1)
        self.stated_errors += confidence.stated_errors(found.logits)
        self.budget_hits += 0 if found.budget_hit is None else int(found.budget_hit.sum())
        self.done = part.stop
        self.bar.update(len(found.bits))

    def confidence_problem(self, misfits: Callable[[np.ndarray], np.ndarray]) -> str:
        errors, width = self.errors.sum(1), self.arrays["bits"].shape[1]
        return confidence.confidence_problem(errors, self.stated_errors, width, misfits)

    def summed_up(self, **more: np.ndarray) -> tuple[dict[str, Any], str]:
        recording, summary = self.recording, f"{len(self.recording)} frames"
        written: dict[str, Any] = {
            name: array.T if recording.in_columns else array
            for name, array in (self.arrays | more).items()
        }
        if recording.bits is not None:
            tally = Tally.of(torch.from_numpy(self.errors.sum(1)))
            ber = tally.bit_errors / recording.bits.size
            low, high = tally.ber_interval(recording.bits.shape[1])
            errors = float(tally.bit_errors)
            written |= {"ber": ber, "ber_low": low, "ber_high": high, "bit_errors": errors}
            interval = f"95 %: {low:.2e} to {high:.2e}"
            summary += f", {tally.bit_errors} bit errors: BER {ber:.4e} ({interval})"
            if (streams := self.errors.shape[1]) > 1:
                each = self.errors.sum(0).astype(float)
                rates = each * streams / recording.bits.size
                written |= {"stream_bit_errors": each, "stream_ber": rates}
                summary += f"; by stream {', '.join(f'{rate:.2e}' for rate in rates)}"
        stated = self.stated_errors / self.arrays["bits"].size
        summary += f"; the logits state a BER of {stated:.1e}"
        if self.budget_hits:
            summary += f"; the search was cut short on {self.budget_hits}"
        return written, summary
