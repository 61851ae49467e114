"""The benchmark's table: as numbers, as text, and as LaTeX."""

import math
import re
from itertools import permutations
from typing import Any

from nafdm_torch.benchmarking.links import ML
from nafdm_torch.benchmarking.scores import Score, Scores
from nafdm_torch.reporting.style import detector_label, tex_literal
from nafdm_torch.reporting.tables import Table, short
from nafdm_torch.simulation.crossing import ENDS, Estimate

METHOD = (
    "Brackets are 95 % intervals. A detector ties with those ranks from which the paired frames "
    "cannot tell it at the 5 % level; every other difference is significant, for these trainings. "
    "The floor is the BER at the highest SNR, with the wrong frames in brackets; a low one may go "
    "unseen. The time is a ratio to soft ID's, on one core."
)


def summary_rows(scores: Scores) -> list[dict[str, Any]]:
    """The columns of ``table.csv``: a row for each link and detector, by rank."""
    rows = []
    for link, about in scores.links.items():
        for rank, score in enumerate(scores.ranked(link), start=1):
            row = {"version": scores.version, "link": link, "detector": score.detector}
            if not score.reason:
                top = score.rows[-1]
                row |= {"rank": rank, "target_ber": about["target_ber"]}
                row |= _columns("snr_db", scores.crossing(link, score.detector))
                row |= _columns("behind_ml_db", _behind_ml(scores, score))
                row |= {f"floor{end}": top[f"ber{end}"] for end in ENDS}
                row |= {"floor_snr_db": top["snr_db"], "floor_frame_errors": top["frame_errors"]}
                costs = ("weights", "multiplications", "time", "lr")
                row |= {key: value for key in costs if (value := getattr(score, key)) is not None}
            rows.append(row | {"reason": score.reason})
    return rows


def difference_rows(scores: Scores) -> list[dict[str, Any]]:
    """The columns of ``differences.csv``: a row for each ordered pair on a link."""
    return [
        {"link": link, "detector": ours, "other": theirs}
        | _columns("more_db", scores.gap(link, ours, theirs))
        | {"beats": int(scores.beats(link, ours, theirs))}
        for link in scores.links
        for ours, theirs in permutations(_counted(scores, link), 2)
    ]


def table(scores: Scores, link: str) -> Table:
    about, ranked = scores.links[link], scores.ranked(link)
    title = f"{link}: {about['title']}; {about['training_frames']:,} training frames"
    needed = f"SNR at BER {short(about['target_ber'])}, dB"
    header = ["", "Detector", needed, "Behind ML, dB", "Ties with", "Floor", "Weights"]
    header += ["Multiplications", "Time"]
    lines = []
    for rank, score in enumerate(ranked, start=1):
        name = label(scores, score.detector)
        if score.reason:
            lines.append(["", name, score.reason, *[""] * (len(header) - 3)])
            continue
        top, behind = score.rows[-1], _behind_ml(scores, score)
        floor = f"{short(top['ber'], 1)} ({top['frame_errors']:,})"
        lines.append(
            [
                str(rank),
                name,
                scores.crossing(link, score.detector).text(),
                "" if behind.value is None or score.detector == ML else behind.text(".2f"),
                ", ".join(map(str, _ties(scores, score))),
                floor if top["ber"] else "No error",
                f"{score.weights:,}",
                _rounded(score.multiplications),
                _rounded(score.time),
            ]
        )
    return Table(title, header, lines)


def notes(scores: Scores, link: str) -> list[str]:
    """How each network that was handed in did, and where ML is not exact."""
    counted, lines = _counted(scores, link), []

    def listed(names: list[str]) -> str:
        return ", ".join(label(scores, name) for name in names) or "none"

    for own in (name for name in scores.own if name in counted):
        beaten = [name for name in counted if scores.beats(link, own, name)]
        ahead = [name for name in counted if scores.beats(link, name, own)]
        lines.append(f"{own} beats: {listed(beaten)}. It loses to: {listed(ahead)}.")
    if ML in counted:
        rows = scores.score(link, ML).rows
        hits, frames = (sum(row[key] for row in rows) for key in ("budget_hits", "frames"))
        if hits:
            lines.append(f"The search for ML was cut short on {hits:,} of {frames:,} frames.")
    if scores.links[link]["has_hardware"]:
        lines.append("ML is that of ideal hardware.")
    return lines


def markdown(scores: Scores) -> str:
    parts = []
    for link in scores.links:
        own = table(scores, link)
        parts += [f"**{own.title}**", own.markdown().rstrip(), " ".join(notes(scores, link))]
    return "\n\n".join([*filter(None, parts), f"Benchmark version {scores.version}. {METHOD}\n"])


def latex(scores: Scores) -> str:
    """A ``table*`` for each link. It needs no package."""
    parts = []
    for link in scores.links:
        title, header, rows = table(scores, link)
        lines = [" & ".join(map(tex_literal, header)) + r" \\", r"\hline"]
        for row in rows:
            cells = [re.sub(r"(\d)e(-\d+)", r"\1$\\cdot10^{\2}$", tex_literal(c)) for c in row]
            if not row[0]:
                cells[2:] = [rf"\multicolumn{{{len(row) - 2}}}{{p{{11cm}}}}{{{cells[2]}}}"]
            lines.append(" & ".join(cells) + r" \\")
        caption = tex_literal(f"{title}. Benchmark version {scores.version} of nafdm-torch.")
        start = [r"\begin{table*}", r"\centering\footnotesize", rf"\caption{{{caption}}}"]
        body = [r"\begin{tabular}{rlllllrrr}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
        parts.append("\n".join([*start, *body, "\\end{table*}\n"]))
    return "\n".join(parts)


def label(scores: Scores, name: str) -> str:
    return name if name in scores.own else detector_label(name)


def _counted(scores: Scores, link: str) -> list[str]:
    return [score.detector for score in scores.ranked(link) if not score.reason]


def _ties(scores: Scores, score: Score) -> list[int]:
    link, own = score.link, score.detector
    return [
        rank
        for rank, name in enumerate(_counted(scores, link), start=1)
        if name != own and not (scores.beats(link, own, name) or scores.beats(link, name, own))
    ]


def _behind_ml(scores: Scores, score: Score) -> Estimate:
    known = any(one.rows for one in scores.scores if (one.link, one.detector) == (score.link, ML))
    return scores.gap(score.link, score.detector) if known else Estimate(None)


def _columns(name: str, estimate: Estimate) -> dict[str, Any]:
    """A cell stays empty where there is no value, or no such end."""
    return {
        name + end: value if value is not None and math.isfinite(value) else ""
        for end, value in zip(ENDS, estimate, strict=True)
    }


def _rounded(value: float | None) -> str:
    """To two digits."""
    if value is None:
        return ""
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else f"{value:.2g}"
