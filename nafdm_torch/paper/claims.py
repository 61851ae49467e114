"""The numeric claims of the paper's results section, beside what the figures measured."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from nafdm_torch.analysis import modulation_multiplications
from nafdm_torch.paper.waveform_plots import Rows
from nafdm_torch.reporting.tables import Table
from nafdm_torch.simulation.crossing import Estimate, crossing, overtaking, slope
from nafdm_torch.waveforms import NAFDM, NOTFS

# How far a value read off a published plot may be from ours and still agree.
DECIBELS = 0.5

FLOOR = "Algorithm 1 as written has a floor above BER 1e-4 at this alpha (see error_floor)."
NOT_STATED = "not stated"
BEST = "With EP in 4 passes"
CODE = "The paper names no code length, interleaver or output LLR: see the gallery's notes."


@dataclass(frozen=True)
class Claim:
    """It holds if our interval meets ``accepted``, the paper's value with its reading margin."""

    text: str
    paper: str
    accepted: tuple[float, float]
    ours: Estimate
    style: str = ".1f"
    cause: str = "Not found."

    @property
    def verdict(self) -> str:
        if self.paper == NOT_STATED:
            return ""
        low, high = self.accepted
        if self.ours.high < low or self.ours.low > high:
            return "no"
        within = low <= self.ours.low and self.ours.high <= high
        measured = self.ours.value is not None and math.isfinite(self.ours.high - self.ours.low)
        return "yes" if within or measured else "unresolved"

    def row(self) -> dict[str, Any]:
        return {
            "claim": self.text,
            "paper": self.paper,
            "ours": "" if self.ours.value is None else self.ours.value,
            "ours_low": self.ours.low,
            "ours_high": self.ours.high,
            "agrees": self.verdict,
            "cause": self.cause if self.verdict == "no" else "",
        }


def as_markdown(claims: list[Claim], budget: str) -> str:
    rows = [[c.text, c.paper, c.ours.text(c.style), c.verdict, c.row()["cause"]] for c in claims]
    table = Table("", ["Claim", "Paper", "Ours (95 %)", "Agrees", "Cause of a difference"], rows)
    return (
        f"# The paper's claims\n\nWritten by `nafdm-paper budget={budget}`. A claim agrees if our "
        f"interval comes within {DECIBELS} dB of the paper's value, or within the margin shown. "
        '"Nearly identical" is read as within 1 dB. `<` and `>` mark a curve that never reaches '
        "the level, so that only a bound is known.\n\n" + table.markdown()
    )


def _near(text: str, paper: float, ours: Estimate, cause: str = "Not found.") -> Claim:
    return Claim(
        f"{text}, dB", f"{paper:g}", (paper - DECIBELS, paper + DECIBELS), ours, cause=cause
    )


def _alike(text: str, ours: Estimate, cause: str = "Not found.") -> Claim:
    return Claim(f"{text}, dB", "nearly identical", (-1, 1), ours, cause=cause)


def _exact(text: str, paper: float, ours: float, margin: float = 0, style: str = ".0f") -> Claim:
    shown = f"{paper:g}" + (f" ± {margin:g}" if margin else "")
    margin += 1e-9
    return Claim(text, shown, (paper - margin, paper + margin), Estimate(ours, ours, ours), style)


@dataclass(frozen=True)
class _Figure:
    rows: Rows
    axis: str = "snr_db"

    def curve(self, run: str, detector: str = "soft_id") -> Rows:
        return [row for row in self.rows if (row["run"], row["detector"]) == (run, detector)]

    def at(self, target: float, run: str, detector: str = "soft_id") -> Estimate:
        return crossing(self.curve(run, detector), target, self.axis)


def check_claims(data: Mapping[str, Rows]) -> list[Claim]:
    """``data`` holds the rows of every figure, by its name."""
    parts = (_uncoded, _against_alpha, _coded, _pruning, _imperfect_csi, _against_notfs, _diversity)
    return [claim for part in parts for claim in part(data)]


def _uncoded(data: Mapping[str, Rows]) -> Iterator[Claim]:
    waveforms, detectors = _Figure(data["by_waveform"]), _Figure(data["by_detector"])
    soft = _Figure(data["error_floor"]).at(1e-4, "soft", "unfolded_soft_id")

    def floor(theirs: Estimate) -> str:
        return f"{FLOOR} With soft feedback: {theirs.minus(soft).text()}."

    for run in ("ocdm", "ofdm"):
        theirs = waveforms.at(1e-4, run, "mmse")
        text = f"nAFDM (alpha 0.85) with soft ID over {run.upper()} with MMSE at BER 1e-4, dB"
        gain = theirs.minus(waveforms.at(1e-4, "nafdm"))
        yield Claim(text, "over 10", (10 - DECIBELS, math.inf), gain, cause=floor(theirs))
        # The gain grows with the SNR, so the first point above 15 dB is the hardest test.
        ours = next(row for row in waveforms.curve("nafdm") if row["snr_db"] > 15)
        other = next(row for row in waveforms.curve(run) if row["snr_db"] > 15)
        nominal = ours["nominal_se"] / other["nominal_se"]
        ends = (("ber", "ber"), ("ber_high", "ber_low"), ("ber_low", "ber_high"))
        percent = Estimate(*(100 * (nominal * (1 - ours[a]) / (1 - other[b]) - 1) for a, b in ends))
        text = f"Effective SE of nAFDM over {run.upper()} at {ours['snr_db']:g} dB (soft ID), %"
        yield Claim(text, "17.6 ± 1", (16.6, 18.6), percent, ".2f")
    afdm = detectors.at(1e-4, "afdm", "mmse")
    for run, alpha, paper in (("alpha_90", 0.9, 4.6), ("alpha_85", 0.85, 2.4)):
        needed, text = detectors.at(1e-4, run), f"Soft ID (alpha {alpha}) over"
        rivals = (("ID", 5, detectors.at(1e-4, run, "id")), ("AFDM with MMSE", paper, afdm))
        for name, claimed, theirs in rivals:
            cause = floor(theirs) if alpha == 0.85 else "Not found."
            yield _near(f"{text} {name} at BER 1e-4", claimed, theirs.minus(needed), cause)
    loss = detectors.at(1e-4, "alpha_90").minus(detectors.at(1e-4, "afdm"))
    yield _alike("Loss of alpha 0.9 against AFDM at BER 1e-4, both with soft ID", loss)


def _against_alpha(data: Mapping[str, Rows]) -> Iterator[Claim]:
    figure = _Figure(data["by_alpha"])
    for snr in (15, 20, 25):
        (theirs,) = (row for row in figure.curve("afdm", "mmse") if row["snr_db"] == snr)
        ours = [row for row in figure.curve("nafdm") if row["snr_db"] == snr]
        alpha = overtaking(ours, [theirs | {"alpha": row["alpha"]} for row in ours], "alpha")
        text = f"Alpha from which soft ID matches AFDM with MMSE at {snr} dB"
        cause = "The floor of Algorithm 1 rises steeply as alpha falls (see by_alpha)."
        yield Claim(text, "0.825 or less, ± 0.0125", (0, 0.8375), alpha, ".3f", cause)


def _coded(data: Mapping[str, Rows]) -> Iterator[Claim]:
    equal = _Figure(data["coded_vs_uncoded"], "ebn0_db")
    ratio = equal.curve("nafdm")[0]["nominal_se"] / equal.curve("afdm")[0]["nominal_se"]
    yield _exact(
        "Nominal SE at alpha = rate = 5/6, over that of uncoded AFDM", 1, ratio, style=".3f"
    )
    for name, rival, paper in (("SEFDM", "OFDM", 18.6), ("nAFDM", "AFDM", 17)):
        point = overtaking(equal.curve(name.lower()), equal.curve(rival.lower()), "ebn0_db")
        yield _near(f"Eb/N0 at which coded {name} first beats uncoded {rival}", paper, point, CODE)
    cause = "The floor of Algorithm 1 passes through the code (see coded_vs_uncoded)."
    text, uncoded = "Coded nAFDM over uncoded AFDM at BER 1e-5", equal.at(1e-5, "afdm")
    cause += f" {BEST}: {uncoded.minus(equal.at(1e-5, 'nafdm_best', 'unfolded_ep')).text()}."
    yield _near(text, 6.83, uncoded.minus(equal.at(1e-5, "nafdm")), cause)
    coded = _Figure(data["coded_by_waveform"], "ebn0_db")
    needed, best = coded.at(1e-4, "nafdm"), coded.at(1e-4, "nafdm_best", "unfolded_ep")
    for name, paper in (("OCDM", 2.06), ("OFDM", 3.22), ("SEFDM", 3.94)):
        text = f"Coded nAFDM (alpha 0.9) over coded {name} at BER 1e-4"
        theirs = coded.at(1e-4, name.lower())
        cause = f"{CODE} {BEST} for nAFDM alone: {theirs.minus(best).text()}."
        yield _near(text, paper, theirs.minus(needed), cause)
    loss = needed.minus(coded.at(1e-4, "afdm"))
    cause = (
        f"{CODE} {BEST} for both: {best.minus(coded.at(1e-4, 'afdm_best', 'unfolded_ep')).text()}."
    )
    yield _alike("Loss of coded nAFDM (alpha 0.9) against coded AFDM at BER 1e-4", loss, cause)


def _pruning(data: Mapping[str, Rows]) -> Iterator[Claim]:
    figure = _Figure(data["by_ici_span"])
    for run, alpha, span, saving in (("alpha_85", 0.85, 24, 25), ("alpha_90", 0.9, 20, 37.5)):
        loss = figure.at(1e-3, run, f"span_{span}").minus(figure.at(1e-3, run, "span_31"))
        yield _alike(f"Loss of D = {span} against full ICI at alpha {alpha} and BER 1e-3", loss)
        yield _exact(
            f"Cancellation work saved by D = {span}, %", saving, 100 * (1 - span / 31), 3, ".1f"
        )


def _imperfect_csi(data: Mapping[str, Rows]) -> Iterator[Claim]:
    figure = _Figure(data["by_kappa"])
    losses = [figure.at(1e-3, f"kappa_{k}").minus(figure.at(1e-3, "kappa_0")) for k in (1, 2, 3)]
    cause = "Our curve levels off close to this BER, so a small change in its floor moves it far."
    yield _alike("Loss at kappa 0.1 and BER 1e-3", losses[0], cause)
    yield _near("Loss at kappa 0.2 and BER 1e-3", 1.1, losses[1], cause)
    yield _near("Loss at kappa 0.3 and BER 1e-3", 7.7, losses[2], cause)
    last = figure.curve("kappa_4")[-1]
    floor = Estimate(last["ber"], last["ber_low"], last["ber_high"])
    text = f"BER floor at kappa 0.4, taken at {last['snr_db']:g} dB"
    yield Claim(text, "5e-3 ± 1e-3", (4e-3, 6e-3), floor, ".1e", cause)


def _against_notfs(data: Mapping[str, Rows]) -> Iterator[Claim]:
    figure = _Figure(data["nafdm_vs_notfs"])
    cause = "With soft ID, nAFDM has a higher floor than nOTFS (see nafdm_vs_notfs)."
    for percent, decade in product((85, 80), (2, 3)):
        theirs, ours = (figure.at(10**-decade, f"{run}_{percent}") for run in ("notfs", "nafdm"))
        text = f"nAFDM over nOTFS on EVA at alpha {percent / 100} and BER 1e-{decade}"
        yield _alike(text, theirs.minus(ours), cause)
    for size, bins, notfs, nafdm in ((32, 4, 240, 200), (1024, 32, 16640, 12800)):
        for waveform, paper in ((NOTFS(size, 0.8, bins), notfs), (NAFDM(size, 0.8), nafdm)):
            text = f"Multiplications of the {waveform.name} modulator at N = {size}"
            yield _exact(text, paper, modulation_multiplications(waveform))


def _diversity(data: Mapping[str, Rows]) -> Iterator[Claim]:
    """The paper states AFDM's alone. At these SNRs, four branches give a slope of about 3.8."""
    figure = _Figure(data["diversity"])
    for ending, channel in (("", "the paper's channel"), ("_slow", "a slow channel")):
        for name in ("AFDM", "nAFDM", "OTFS", "OFDM"):
            rows = figure.curve(name.lower() + ending, "beam_search")
            ours = slope(rows, "ber", (17.5, 25))
            text = f"Diversity of {name} on {channel} of 4 paths: the slope from 17.5 to 25 dB"
            marked = any(row["frames_to_settle"] for row in rows)
            text += ", if there is no floor" * marked
            if name == "AFDM":
                yield Claim(text, "full, so over 3.5", (3.5, math.inf), ours, ".2f")
            else:
                yield Claim(text, NOT_STATED, (-math.inf, math.inf), ours, ".2f")
