"""Whether recorded frames fit the model that they are read with, and if not, which model they fit.

The measure is the misfit |r - H A^H x|^2 / (N noise_var), which is 1 for the true x. Without the
true bits, x is a detector's answer, whose own errors add to the misfit. How much they add is
measured, on frames simulated with the same channels and noise.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nafdm_torch.channels import AWGN
from nafdm_torch.constellation import LABELS, QAM, Constellation
from nafdm_torch.detectors import Detector, LinearSystem, SoftID, UnfoldedEP
from nafdm_torch.detectors.common.observation import Observation
from nafdm_torch.detectors.windowed_ep import strong_detector
from nafdm_torch.errors import InputError
from nafdm_torch.pilots import Framing
from nafdm_torch.recordings.conventions import CHOICES, PATH_KEYS, Convention
from nafdm_torch.recordings.layout import Recording
from nafdm_torch.state import twin
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.waveforms import Waveform

# Above the first misfit other conventions are tried. Above the second it is told in any case, which
# leaves room for a noise variance that was only estimated.
SUSPECT, FAR = 1.2, 3.0
# Another reading must beat the present one by this factor, for each key that it changes.
PRICE_OF_A_KEY = 1.03
# Frames without noise are still rounded. No misfit counts that is 70 dB below the signal.
FLOOR = 1e-7
# Nor any that is 10 dB below it, in frames that real radios have distorted.
DISTORTED_FLOOR = 0.1
SAMPLES_TRIED, FEWEST_FRAMES, SIMULATED_FRAMES = 2048, 4, 16
EP_UP_TO = 128

Settings = dict[str, Any]


class Trial(NamedTuple):
    """The frames as they are under some settings."""

    seen: Observation
    waveform: Waveform
    qam: Constellation


class Finding(NamedTuple):
    """The misfit as the frames are read, and the ``best`` one after ``changes`` to the settings."""

    misfit: float
    best: float
    changes: Settings

    def problem(self) -> str:
        if list(self.changes) == ["modulation.labels"]:
            return "the frames fit the model, but with other labels than those that are set"
        return (
            f"the frames do not fit: |r - F x|^2 is {self.misfit:.3g} times what noise_var explains"
        )

    def advice(self) -> str:
        keys = " ".join(f"{key}={value}" for key, value in self.changes.items())
        left = f" It is then still {self.best:.3g} times, from another cause." * (self.best > FAR)
        return keys and f"{self.problem()}. Nothing was switched; set {keys} and run again.{left}"


@torch.no_grad()
def diagnose(
    recording: Recording,
    convention: Convention,
    waveform: Waveform,
    qam: Constellation,
    framing: Framing | None = None,
    has_offset_key: bool = True,
    distorted: bool = False,
) -> str:
    """What to tell the user of frames that are not yet converted; empty if they fit."""
    samples = math.prod(recording.received.shape[1:])
    few = recording.spread_over(max(FEWEST_FRAMES, SAMPLES_TRIED // samples))
    if framing is not None and few.bits is not None:
        bits = framing.placed(torch.from_numpy(few.bits.astype(float)), framing.filling)
        few = replace(few, bits=bits.numpy())
    waveform, qam = copy.deepcopy(waveform).cpu(), copy.deepcopy(qam).cpu()
    floor = DISTORTED_FLOOR if distorted else FLOOR
    diagnosis = _Diagnosis(few, convention, waveform, qam, framing, floor)
    return diagnosis.verdict("carrier_offset" if has_offset_key else "any carrier offset")


@dataclass
class _Diagnosis:
    few: Recording
    convention: Convention
    waveform: Waveform
    qam: Constellation
    framing: Framing | None
    floor: float

    def __post_init__(self) -> None:
        # Four standard deviations of the mean power of this much noise.
        self.scatter = 4 / math.sqrt(math.prod(self.few.received.shape))
        self.present: Settings = {f"convention.{k}": getattr(self.convention, k) for k in CHOICES}
        self.present["modulation.labels"] = self.qam.labels
        if self.waveform.chirp_rates():
            self.present["waveform.prefix"] = self.waveform.prefix
        self.as_read = self.trial(self.present)

    def verdict(self, offset: str) -> str:
        has_bits = self.few.bits is not None
        measure = self.true_misfit if has_bits else self.blind_misfit
        finding = self.search(measure, has_bits)
        if not finding.changes and (slip := self.slip_of_an_array(finding.misfit, measure)):
            return f"{finding.problem()}. Nothing was switched; they fit {slip}"
        if finding.changes or finding.misfit < FAR + self.scatter:
            return finding.advice()
        if has_bits:
            # No labels of ours explain the bits. The symbols can still tell the rest.
            blind = self.search(self.blind_misfit, labels_show=False)
            settings = self.present | blind.changes
            if blind.best < SUSPECT + self.scatter and self.bits_disagree(self.trial(settings)):
                return (
                    f"{blind.advice() or 'the frames fit the model.'} The given bits disagree with "
                    f"their symbols under every modulation.labels ({', '.join(LABELS)}); check how "
                    "they are mapped and ordered."
                )
        hint = self.hint(offset)
        return f"{finding.problem()}, and no convention or prefix accounts for that. {hint}"

    def search(self, measure: Callable[[Trial], float], labels_show: bool) -> Finding:
        misfit = measure(self.as_read)
        if misfit < SUSPECT + self.scatter:
            return Finding(misfit, misfit, {})
        found = [
            Finding(misfit, measure(trial), keys) for keys, trial in self.alternatives(labels_show)
        ]
        best = min(found, key=lambda one: max(one.best, 0.9) * PRICE_OF_A_KEY ** len(one.changes))
        return best if _explains(best.best, misfit) else Finding(misfit, misfit, {})

    def slip_of_an_array(self, misfit: float, measure: Callable[[Trial], float]) -> str:
        """What a file's author may have done otherwise with several streams, and the way out."""
        few = self.in_time(self.present)
        channel = self.as_read.seen.channel
        if (streams := channel.num_streams) == 1 or misfit < SUSPECT + self.scatter:
            return ""
        scaled = f"if each stream is sent at 1 / sqrt({streams}); multiply the channel by that"
        swapped = "with the channel's axes of receive and transmit antennas exchanged; save it so"
        slips = {scaled: few.channel_divided_by(streams**0.5)}
        if streams == channel.num_antennas:
            slips[swapped] = few.with_ends_swapped()
        left = {text: measure(self.trial(self.present, other)) for text, other in slips.items()}
        best = min(left, key=left.__getitem__)
        return f"{best}." if _explains(left[best], misfit) else ""

    def hint(self, offset: str) -> str:
        seen = self.as_read.seen
        ratio = seen.received.abs().square().mean() / (seen.channel.power() + seen.noise_var).mean()
        if not 0.5 < ratio < 2:
            return f"received has {ratio:.3g} times the power that the channel gives it."
        return (
            "Check the waveform's alpha, c1, c2 and cp_length, the modulation's order, the units "
            f"of delays and Dopplers, noise_var, {offset}, and how well the channel is known. "
            "What an amplifier or an oscillator adds needs detector.compensation."
        )

    def alternatives(self, labels_show: bool) -> Iterator[tuple[Settings, Trial]]:
        """Every other combination of the keys, with the ones that it changes."""
        choices: dict[str, Any] = {f"convention.{key}": values for key, values in CHOICES.items()}
        choices |= {"waveform.prefix": ("cyclic", "chirp"), "modulation.labels": LABELS}
        fixed = [f"convention.{key}" for key in PATH_KEYS] if "taps" in self.few.channel else []
        if self.from_symbols is None:
            fixed.append("convention.domain")
        if not self.qam.is_square or (not labels_show and self.qam.order > 2):
            fixed.append("modulation.labels")
        options = [[value] if key in fixed else choices[key] for key, value in self.present.items()]
        for values in product(*options):
            settings = dict(zip(self.present, values, strict=True))
            if changes := {key: v for key, v in settings.items() if v != self.present[key]}:
                yield changes, self.trial(settings)

    @cached_property
    def from_symbols(self) -> Recording | None:
        """The time samples, if the frames hold symbols; None if that cannot be undone."""
        try:
            return self.few.converted(Convention(domain="symbols"), self.waveform)
        except InputError:
            return None

    def in_time(self, settings: Settings) -> Recording:
        few = self.from_symbols if settings["convention.domain"] == "symbols" else self.few
        assert few is not None
        return few

    def trial(self, settings: Settings, few: Recording | None = None) -> Trial:
        waveform, qam = self.waveform, self.qam
        if "waveform.prefix" in settings:
            waveform = twin(waveform, prefix=settings["waveform.prefix"])
        if settings["modulation.labels"] != qam.labels:
            qam = QAM(qam.order, settings["modulation.labels"])
        convention = Convention(**{key: settings[f"convention.{key}"] for key in PATH_KEYS})
        few = few or self.in_time(settings)
        received, channel, noise_var = few.converted(convention, waveform).observation()
        channel = waveform.behind_prefix(channel)
        seen = received, channel, noise_var + self.floor * channel.power() + 1e-300
        if self.framing is not None:
            framing = replace(self.framing, waveform=waveform, constellation=self.qam)
            seen = framing.without_pilot(*seen)
        return Trial(Observation(*seen), waveform, qam)

    def true_misfit(self, trial: Trial) -> float:
        assert self.few.bits is not None
        bits = torch.from_numpy(self.few.bits.astype(float))
        return _misfits(trial, trial.qam.map(bits)).mean().item()

    def blind_misfit(self, trial: Trial) -> float:
        """The typical frame's misfit, over that of simulated frames where those exceed 1."""
        seen, waveform, qam = trial
        detector, count = _detector(trial), len(seen.received)
        measured = _misfits(trial, detector(*seen).symbols)
        if measured.median() < 1:
            return measured.median().item()
        repeats, generator = -(-SIMULATED_FRAMES // count), generator_for(Stream.ANALYSIS, 0)
        again = seen.part(torch.arange(count).repeat(repeats))
        width = seen.symbols_shape(waveform)[1] * qam.bits_per_symbol
        bits = torch.randint(2, (repeats * count, width), generator=generator)
        sent = LinearSystem(waveform, again.channel).apply(qam.map(bits.double()))
        noisy = AWGN()(sent.flatten(1), again.noise_var, generator)
        again = again._replace(received=noisy.view_as(sent))
        simulated = _misfits(trial._replace(seen=again), detector(*again).symbols)
        # With few frames, luck decides which of them the detector fails on: allow for the worst.
        usual = simulated.quantile(0.75 if count >= SIMULATED_FRAMES else 1.0)
        return (measured.median() / usual.clamp_min(1)).item()

    def bits_disagree(self, trial: Trial) -> bool:
        assert self.few.bits is not None
        found = _detector(trial)(*trial.seen).bits.numpy()
        return bool((found != self.few.bits).mean() > 0.1)


def _explains(left: float, misfit: float) -> bool:
    """A reading that leaves much of the misfit is no explanation, however it ranks."""
    return left - 1 < (misfit - 1) / 4


def _misfits(trial: Trial, symbols: Tensor) -> Tensor:
    received, channel, noise_var = trial.seen
    residual = received - LinearSystem(trial.waveform, channel).apply(symbols)
    waveform = trial.waveform
    power = waveform.without_prefixes(residual).abs().square().flatten(1).mean(-1)
    return power * (waveform.num_samples / waveform.kept_samples) / noise_var


def _detector(trial: Trial) -> Detector:
    """The best that is quick. On a few short frames, compiling a kernel would not pay."""
    seen, waveform, qam = trial
    if seen.symbols_shape(waveform)[1] > EP_UP_TO:
        if seen.channel.num_streams > 1 or waveform.is_precoded:
            return strong_detector(waveform, qam)
        return SoftID(waveform, qam, redetect=32, metric="time")
    max_snr_db = 28 + qam.snr_offset_db
    return UnfoldedEP(
        waveform, qam, 8, damping=0.3, variance_floor=0.02, max_snr_db=max_snr_db, backend="torch"
    )
