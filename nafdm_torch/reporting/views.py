"""One evaluation against something other than the SNR: the layer, or a prior's information."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from matplotlib import rcParams

from nafdm_torch.analysis.exit import DECODER
from nafdm_torch.errors import InputError
from nafdm_torch.reporting.curves import DASHES, Curve, Panel
from nafdm_torch.reporting.style import detector_label, distinct_colours, line_style
from nafdm_torch.reporting.tables import Row
from nafdm_torch.simulation import Results

PLAIN_LINE = {"marker": "", "linestyle": ":"}


def layer_panel(
    results: Results, names: Sequence[str], snr_db: Sequence[float] | None = None
) -> Panel:
    """BER by layer, with state evolution in the same colours if the run has it."""
    if not (rows := results.layer_rows()):
        raise InputError("the run has no errors by layer; evaluate it with by_layer=true")
    curves = _by_point(rows, names, snr_db)
    depth = max(len(curve.rows) for curve in curves)
    colours = {curve.rows[0]["snr_db"]: curve.style["color"] for curve in curves}
    for point in results.theory.get("layers", ()):
        if (snr := point["snr_db"]) in colours:
            head = {"detector": "state_evolution", "snr_db": snr}
            own = [head | {"layer": n, "ber": ber} for n, ber in enumerate(point["ber"][:depth], 1)]
            style = PLAIN_LINE | {"color": colours[snr]}
            curves.append(Curve(f"State evolution, SNR {snr:g} dB", own, style))
    return Panel(curves, "layer", "ber", ticks=range(1, depth + 1, -(-depth // 12)))


def exit_panel(
    results: Results, names: Sequence[str], snr_db: Sequence[float] | None = None
) -> Panel:
    """The decoder's axes are exchanged, so that passes go up the gap between the curves."""
    if not (rows := results.theory.get("exit")):
        raise InputError("the run has no EXIT chart; evaluate it with theory=exit")
    curves = _by_point([row for row in rows if row["snr_db"] is not None], names, snr_db)
    turned = [
        {"detector": DECODER, "prior": row["extrinsic"], "extrinsic": row["prior"]}
        for row in rows
        if row["snr_db"] is None
    ]
    if turned:
        style = {"marker": "", "linestyle": "--", "color": rcParams["text.color"]}
        curves.append(Curve("LDPC decoder, with its axes exchanged", turned, style))
    return Panel(curves, "prior", "extrinsic")


VIEWS = {"layer": layer_panel, "prior": exit_panel}


def _by_point(
    rows: Sequence[Row], names: Sequence[str], snr_db: Sequence[float] | None
) -> list[Curve]:
    """A colour for each SNR, and a marker and a dash for each detector."""
    known = sorted({row["snr_db"] for row in rows})
    for point in set(snr_db or ()) - set(known):
        listed = ", ".join(f"{each:g}" for each in known)
        raise InputError(f"the run has no point snr_db={point:g}; choose from {listed}")
    points, curves = snr_db or known, []
    if not (names := [name for name in names if any(row["detector"] == name for row in rows)]):
        raise InputError("none of these detectors has such a curve")
    colours = dict(zip(points, distinct_colours(len(points)), strict=True))
    for (index, name), snr in product(enumerate(names), points):
        if own := [row for row in rows if (row["detector"], row["snr_db"]) == (name, snr)]:
            style: dict[str, Any] = line_style(index) | DASHES[index % len(DASHES)]
            style |= {"color": colours[snr]} if len(points) > 1 else {}
            label = f"{detector_label(name)}, " * (len(names) > 1) + f"SNR {snr:g} dB"
            curves.append(Curve(label, own, style))
    return curves
