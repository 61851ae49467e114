"""Everything that an evaluation leaves beside its results file."""

from collections.abc import Sequence
from pathlib import Path

from nafdm_torch.files.safe import write_atomically
from nafdm_torch.reporting.curves import plot_panels, plot_results, plot_streams
from nafdm_torch.reporting.style import detector_label, save
from nafdm_torch.reporting.tables import closing_tables, notes
from nafdm_torch.reporting.views import exit_panel, layer_panel
from nafdm_torch.simulation import Results


def report(results: Results, folder: Path, targets: Sequence[float], axis: str) -> None:
    """Write the tables, the plots and the TensorBoard events."""
    from torch.utils.tensorboard import SummaryWriter

    tables = closing_tables(results, targets, axis)
    parts = [f"**{table.title}**\n\n{table.markdown()}" for table in tables]
    remarks = filter(None, [results.summary.get("derived"), *notes(results)])
    text = "\n".join([*parts, *(f"{line}\n" for line in remarks)])
    write_atomically(folder / "summary.md", text)
    figure = plot_results(results, axis)
    save(figure, folder / "ber")
    save(plot_results(results, axis, "effective_se"), folder / "se", ["png"])
    names, title = list(results.detectors), results.summary["title"]
    layered = dict.fromkeys(row["detector"] for row in results.layer_rows() if row["layer"] > 1)
    each = [layer_panel(results, [name])._replace(title=detector_label(name)) for name in layered]
    views = {
        "streams": results.num_streams > 1 and plot_streams(results, axis),
        "layers": each and plot_panels(each, title),
        "exit": "exit" in results.theory and plot_panels([exit_panel(results, names)], title),
    }
    for name, view in views.items():
        if view:
            save(view, folder / name, ["png"])
        else:
            (folder / f"{name}.png").unlink(missing_ok=True)

    # The events follow from the results, so those of an earlier, shorter run would only confuse.
    events = folder / "tensorboard" / "evaluation"
    for stale in events.glob("events.out.tfevents.*"):
        stale.unlink()
    # A picture, since TensorBoard would smooth a curve of scalars and move it by decibels.
    with SummaryWriter(events) as writer:
        writer.add_figure("views/evaluation", figure, 0, close=False)
        writer.add_text("evaluation/summary", text, 0)
