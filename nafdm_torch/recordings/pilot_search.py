"""Whether frames were sent with another pilot than the one that is set, and with which.

Other keys are named only if a receiver that is built for them leaves clearly less of the frames
unexplained. Both receivers meet the same noise, so a low SNR alone favours neither.
"""

import math
import warnings
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.detectors import MMSE
from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.link import Link
from nafdm_torch.pilots import EmbeddedPilot
from nafdm_torch.receivers import Receiver
from nafdm_torch.receivers.stage import innermost
from nafdm_torch.recordings import pilot_hints as hints
from nafdm_torch.recordings.layout import Recording
from nafdm_torch.recordings.pilot_hints import Excerpt, Keys, relinked, turned
from nafdm_torch.waveforms.ici import squared_magnitude

SAMPLES_TRIED, FEWEST_FRAMES, MOST_FRAMES = 8192, 8, 64
STEPS, FITTING_STEPS = 4, 3
# Standard errors by which other keys must win: to raise an alarm, and to explain one.
SURE, LIKELY = 3.0, 2.0
# The least gain in the logarithm of what is left; and its scatter, which few frames cannot show.
LEAST_GAIN, UNSEEN_SCATTER = 0.01, 0.4
# Nothing counts that is further below the signal than this.
FLOOR = 1e-3
# A pilot is worth another trial if it is off by more than these.
LEAST_DEGREES, LEAST_RATIO = 8, 1.15
# In more noise than this, a wrong share can win by shrinking a poor estimate of the channel.
MOST_LEFT = 0.25


class Trial(NamedTuple):
    """The frames as a receiver under other ``keys`` finds them.

    Attributes:
        costs: The logarithm of the share that it leaves of each frame, ``[F]``.
        pilot_gains: The pilot that fits each frame best, over the one that the keys give, ``[F]``.
    """

    keys: Keys
    link: Link
    channel: Channel
    costs: Tensor
    pilot_gains: Tensor


def pilot_problem(
    recording: Recording,
    link: Link,
    receiver: Receiver | None,
    carrier_offset: float | None = 0.0,
    suspected: bool = True,
) -> str:
    """Names the keys that fit the frames; empty if no others fit clearly better.

    The pilots of several streams are not searched for.

    Args:
        recording: Under our convention, and with ``carrier_offset`` taken out.
        receiver: Lends its detector; None takes MMSE.
        carrier_offset: None where the command has no such key.
        suspected: Whether something is known to be wrong.
    """
    keys, twin = fitting_keys(recording, link, receiver, suspected)
    if not keys:
        return ""

    def listed(keys: Keys) -> str:
        if "carrier_offset" in keys and carrier_offset is not None:
            total = keys["carrier_offset"] + carrier_offset
            keys = keys | {"carrier_offset": total / link.waveform.spacing_in_bins}
        elif "carrier_offset" in keys:
            rest = listed({key: value for key, value in keys.items() if key != "carrier_offset"})
            turn = f"exp(-j 2 pi b n / N) with b = {keys['carrier_offset']:g}"
            return ", ".join(filter(None, [rest, f"save each frame multiplied by {turn}"]))
        return " ".join(["set"] * bool(keys) + [f"{key}={value:g}" for key, value in keys.items()])

    what = ["another pilot"] * any(key.startswith("pilot.") for key in keys)
    what += ["a carrier offset"] * ("carrier_offset" in keys)
    text = f"the frames fit {' and '.join(what)}. Nothing was switched; {listed(keys)}"
    if twin is not None:
        other = listed(twin).removeprefix("set ")
        text += f" (or else {other}: only the true bits can tell the two apart)"
    text += " and run again."
    return text + " Positions count from 0, so MATLAB's are 1 more." * ("pilot.position" in keys)


@torch.no_grad()
def fitting_keys(
    recording: Recording, link: Link, receiver: Receiver | None, suspected: bool = True
) -> tuple[Keys, Keys | None]:
    """Those keys, if there are any; and others that fit just as well."""
    if link.antennas.transmit > 1:
        return {}, None
    count = min(MOST_FRAMES, max(FEWEST_FRAMES, SAMPLES_TRIED // link.waveform.num_subcarriers))
    seen = Excerpt(*recording.spread_over(count).tensors(link.waveform.device))
    if link.antennas.is_array:
        # Each antenna hears the same pilot, so one of them will do for each frame.
        frames = torch.arange(len(seen.received))
        seen = seen._replace(received=seen.received[frames, frames % link.antennas.receive])
        link = Link(link.waveform, link.constellation, link.channel, pilot=link.pilot)
        receiver = None
    # Bits that are wrong for a reason of their own must not hide the pilot.
    views = [seen] + [seen._replace(bits=None)] * (suspected and seen.bits is not None)
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        try:
            search = _Search(link, receiver, suspected)
        except InputError:  # A given channel may have more taps than can be estimated.
            return {}, None
        for view in views:
            if keys := search.keys_for(view):
                return keys, search.twin(view, keys)
    return {}, None


def keys_for_width(link: Link, width: float) -> str:
    """The key under which a frame of this link has ``width`` bits; empty if there is none."""
    if not isinstance(link.pilot, EmbeddedPilot):
        return ""

    def bits(key: str, value: int) -> int:
        other = relinked(link, {key: value})
        return 0 if other is None else other.frame_bits

    size = link.waveform.num_subcarriers
    free = size - width / (link.antennas.transmit * link.constellation.bits_per_symbol)
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        guards = bisect_left(range(size), -width, key=lambda count: -bits("pilot.guards", count))
        tried = {"pilot.comb_spacing": round(size / max(free, 1)), "pilot.guards": guards}
        return next((f"{k}={value}" for k, value in tried.items() if bits(k, value) == width), "")


class _Search:
    def __init__(self, link: Link, lender: Receiver | None, suspected: bool) -> None:
        self.link, self.suspected = link, suspected
        self.quick = MMSE(link.waveform, link.constellation)
        self.detector = self.quick if lender is None else innermost(lender)
        self.built: dict[str, tuple[Receiver, Receiver]] = {}
        # Building takes longer than all the rest, so the lender's tables serve where they can.
        self.receivers(link, None if lender is None or lender.options["power_profile"] else lender)

    def receivers(self, link: Link, lender: Receiver | None = None) -> tuple[Receiver, Receiver]:
        """One that estimates from the pilot alone, and a joint one."""
        if (name := repr(link.describe()["pilot"])) not in self.built:
            first, joint = Receiver(link, self.quick, "pilot"), Receiver(link, self.detector)
            first.unknowns = joint.unknowns = (lender or first).unknowns
            self.built[name] = first.to(link.waveform.device), joint.to(link.waveform.device)
        return self.built[name]

    def keys_for(self, seen: Excerpt) -> Keys:
        best = present = self.trial(seen, {})
        assert best is not None and present is not None
        for _ in range(STEPS):
            better = [trial for trial in self.rivals(seen, best) if self.beats(trial, best)]
            if not better:
                break
            for trial in better:
                # Earlier guesses are the likelier and the rounder, and win a tie.
                best = trial if self.beats(trial, best, 1) else best
        # A key that was found on the way may be needless at the end.
        for key in list(best.keys) * (len(best.keys) > 1):
            without = self.trial(seen, {k: v for k, v in best.keys.items() if k != key})
            best = best if without is None or self.beats(best, without, 1) else without
        return best.keys if self.beats(best, present) else {}

    def twin(self, seen: Excerpt, keys: Keys) -> Keys | None:
        """A carrier offset that fits as well as the position does, which happens where c2 is 0."""
        if seen.bits is not None or "pilot.position" not in keys or "carrier_offset" in keys:
            return None
        assert isinstance(self.link.pilot, EmbeddedPilot)
        other = {k: v for k, v in keys.items() if k != "pilot.position"}
        other["carrier_offset"] = hints.bins_between(self.link, keys["pilot.position"])
        first, second = self.trial(seen, keys), self.trial(seen, other)
        return other if first and second and not self.beats(first, second) else None

    def rivals(self, seen: Excerpt, best: Trial) -> Iterator[Trial]:
        offset = best.keys.get("carrier_offset", 0)
        moved = seen._replace(received=turned(seen.received, -offset))
        far = self.suspected and not best.keys
        guesses = list(hints.places(best.link, self.receivers(best.link)[0], moved, far))
        if offset:
            guesses += [{"carrier_offset": sign / 2**k} for k in (3, 4, 5) for sign in (1, -1)]
        if seen.bits is None:
            guesses += hints.guards(best.link, moved, best.channel)
        for keys in [{}, *guesses]:
            if "carrier_offset" in keys:
                keys = {"carrier_offset": offset + keys["carrier_offset"]}
            if (trial := self.trial(seen, best.keys | keys) if keys else best) is not None:
                yield trial
                # Against true bits, the right place with a wrong phase can be the worst of all.
                if trial is best or seen.bits is not None or self.beats(trial, best, 1):
                    yield from self.refitted(seen, trial)

    def refitted(self, seen: Excerpt, trial: Trial) -> Iterator[Trial]:
        """With the phase, and then the share, that the pilot seems to have, if those are others."""
        for key, fit in (("pilot.phase_deg", _fitted_phase), ("pilot.share", _fitted_share)):
            start = trial
            # The channel's estimate takes up a part of the difference, so one step falls short.
            for step in range(FITTING_STEPS):
                value = fit(trial, seen.bits is None, step == 0)
                if value is None or value == trial.keys.get(key):
                    break
                other = self.trial(seen, trial.keys | {key: value})
                if other is None or other.costs.mean() > trial.costs.mean() - LEAST_GAIN / 4:
                    break
                trial = other
            noisy = key == "pilot.share" and trial.costs.mean() > math.log(MOST_LEFT)
            if trial is not start and not noisy:
                yield trial

    def beats(self, trial: Trial, other: Trial, errors: float | None = None) -> bool:
        """By so many standard errors. Each further symbol must pay for the noise that it fits."""
        link, gains = trial.link, other.costs - trial.costs
        more = max(0, link.data_symbols - other.link.data_symbols) / link.waveform.num_subcarriers
        gain = gains.mean().item() - more * math.log(link.constellation.order)
        scatter = gains.var(correction=0).item() / len(gains) + (UNSEEN_SCATTER / len(gains)) ** 2
        errors = errors or (LIKELY if self.suspected else SURE)
        return gain > LEAST_GAIN + errors * math.sqrt(scatter)

    def trial(self, seen: Excerpt, keys: Keys) -> Trial | None:
        link = relinked(self.link, keys)
        if link is None or (seen.bits is not None and link.frame_bits != seen.bits.shape[1]):
            return None
        received = turned(seen.received, -keys.get("carrier_offset", 0))
        try:
            _, joint = self.receivers(link)
        except InputError:  # No channel can be estimated from such a pilot.
            return None
        found = joint(received, seen.noise_var)
        channel, framing = found.channel, link.framing
        assert channel is not None and framing is not None
        bits = found.bits if seen.bits is None else seen.bits
        pilot = channel.apply(framing.samples.to(received))
        both = channel.apply(link.modulate(bits, pilot.dtype))
        left = squared_magnitude(received - both).mean(-1)
        costs = (left / squared_magnitude(received).mean(-1).clamp_min(1e-300) + FLOOR).log()
        echoes = torch.stack([pilot, both - pilot], -1)
        ridge = 1e-300 * torch.eye(2, dtype=torch.float64, device=pilot.device)
        gains = torch.linalg.solve(echoes.mH @ echoes + ridge, echoes.mH @ received[..., None])
        return Trial(keys, link, channel, costs, (gains[:, 0, 0] / gains[:, 1, 0]).nan_to_num(1))


def _common_turn(trial: Trial, blind: bool) -> float | None:
    """Of the pilot against the data, in degrees; None unless the frames agree on one."""
    # Decided symbols show it only up to a turn that maps the alphabet onto itself.
    turns = hints.symmetry(trial.link) if blind else 1
    direction = (trial.pilot_gains.sgn() ** turns).mean()
    return math.degrees(direction.angle()) / turns if direction.abs() > 0.5 else None


def _fitted_phase(trial: Trial, blind: bool, only_if_far: bool) -> float | None:
    pilot, turn = trial.link.pilot, _common_turn(trial, blind)
    if not isinstance(pilot, EmbeddedPilot) or turn is None:
        return None
    if only_if_far and abs(turn) < LEAST_DEGREES:
        return None
    exact = pilot.phase_deg + turn
    step = 45 if abs(exact - 45 * round(exact / 45)) < LEAST_DEGREES else 5
    return 180 - (180 - step * round(exact / step)) % 360


def _fitted_share(trial: Trial, blind: bool, only_if_far: bool) -> float | None:
    pilot, ratio = trial.link.pilot, trial.pilot_gains.abs().median().item()
    if pilot is None or "share" not in pilot.options or _common_turn(trial, blind) is None:
        return None
    if only_if_far and 1 / LEAST_RATIO < ratio < LEAST_RATIO:
        return None
    odds = ratio**2 * pilot.share / (1 - pilot.share)
    return float(f"{odds / (1 + odds):.2g}")
