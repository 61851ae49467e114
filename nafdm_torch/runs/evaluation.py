"""A whole evaluation, from Python or behind ``nafdm-evaluate``."""

import logging
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from nafdm_torch import analysis, checks
from nafdm_torch.analysis.fades import CannotWeight, Fades
from nafdm_torch.analysis.operations import MultiplicationCounter
from nafdm_torch.compat import runs as compat
from nafdm_torch.digests import digest
from nafdm_torch.errors import InputError, no_effect, section
from nafdm_torch.files.safe import owning
from nafdm_torch.identity.probes import evaluation_fingerprint
from nafdm_torch.link import Link
from nafdm_torch.progress import is_watched, progress_bar
from nafdm_torch.receivers.adapter import prepare
from nafdm_torch.runs.export import Export
from nafdm_torch.runs.theory import chosen_theory, work_out
from nafdm_torch.simulation import Executor, Results, StopRule, Tally
from nafdm_torch.simulation.blocks import Job
from nafdm_torch.simulation.forecast import MeasuredCosts, estimated_costs, forecast
from nafdm_torch.simulation.loop import Tallies, count_errors, is_complete
from nafdm_torch.simulation.results import FILE_NAME
from nafdm_torch.state import undisturbed

Points = Iterable[float] | float | None

DEFAULT_SNR_DB = [5 + 2.5 * step for step in range(11)]
SAVE_EVERY_SECONDS = 1.0
# Counting multiplications goes over its sample three times, so it adds about 5 % of the frames.
FRAMES_FOR_EACH_SAMPLED = 64
REPORTS = ("ber.png", "ber.pdf", "se.png", "streams.png", "layers.png", "exit.png", "summary.md")

log = logging.getLogger("nafdm_torch")


def evaluate(
    link: Link,
    detectors: Mapping[str, nn.Module],
    snr_db: Points = None,
    frame_errors: int | None = 200,
    max_frames: int = 1_000_000,
    seed: int = 0,
    output_dir: str | os.PathLike[str] | None = None,
    *,
    ebn0_db: Points = None,
    skip_after_clean: bool = False,
    target_ber: Points = (1e-3, 1e-4),
    baselines: bool = True,
    multiplications: bool = True,
    label: str = "",
    executor: Executor | None = None,
    export: Export | str | os.PathLike[str] | None = None,
    config: Mapping[str, Any] | None = None,
    allow_mismatch: bool = False,
    overwrite: bool = False,
    sampling: str = "plain",
    precision: float | None = None,
    by_layer: bool = False,
    theory: Sequence[str] | str = (),
) -> Results:
    """Count the errors of every detector on the same frames. Each is left as it was found.

    Args:
        link: What is sent, and through what.
        detectors: By name. Any module that maps ``(received, channel, noise_var)`` to logits,
            or a receiver, which maps ``(received, noise_var)`` to them.
        snr_db: The points as Es/N0, in a list, an array or a tensor; by default 5 to 30 dB.
        frame_errors: A detector ends a point with the block in which it has seen this many.
        max_frames: Or else after this many frames.
        seed: Of the evaluation stream.
        output_dir: Gets the results, tables and plots. A later call resumes or extends the run.
        ebn0_db: The points as Eb/N0, in place of ``snr_db``.
        skip_after_clean: A detector that ends a point without errors skips the higher ones.
        target_ber: For the table of crossings in ``summary.md``.
        baselines: Also work out the analytical curves.
        multiplications: Also count each detector's operations.
        label: The run's name in overlays.
        executor: Where blocks of frames run; in this process by default.
        export: A .mat or .npz file for the first frames of each point.
        config: Plain data to store with the results.
        allow_mismatch: Only warn of a detector that was built for another waveform or alphabet.
        overwrite: Start anew, and replace any run in ``output_dir``.
        sampling: ``"fades"`` draws deep fades more often and weights them back, which reaches a low
            BER far sooner. Where that cannot help, a warning says so, and the frames are plain.
        precision: End a point once its interval reaches at most this share above the BER, and not
            on ``frame_errors``. For weighted frames, 200 of those stand for 0.1.
        by_layer: Also count the errors of each layer, in a second and slower call.
        theory: Any of ``"state_evolution"``, ``"union_bound"`` and ``"exit"``.
    """
    with section("stop"):
        stop = StopRule(frame_errors, max_frames, skip_after_clean, precision)
    options = executor, allow_mismatch, sampling, by_layer, theory
    run = Evaluation(link, detectors, stop, seed, snr_db, ebn0_db, *options)
    run.results.label, run.results.config = str(label), dict(config or {})
    targets = target_rates(target_ber)
    checks.flag("baselines", baselines)
    checks.flag("overwrite", overwrite)
    checks.flag("multiplications", multiplications)
    export = export if isinstance(export, Export) else Export(export)
    export.check(link, run.points)
    folder = None if output_dir is None else checks.path("output_dir", output_dir)
    with nullcontext() if folder is None else owning(folder):
        results = run.count(folder, baselines, overwrite, multiplications)
        if not run.counted:
            log.warning("Nothing to do: the run in %s has all these counts.", folder)
        export.write(link, run.points, results.seed)
        if folder is not None:
            from nafdm_torch.reporting.evaluation import report

            report(results, folder, targets, run.axis)
    return results


def target_rates(target_ber: Any) -> list[float]:
    none = isinstance(target_ber, list | tuple) and not target_ber
    rates = [] if none else checks.numbers("target_ber", target_ber)
    return [checks.positive_number("target_ber", rate, 0.5) for rate in rates]


def run_name(link: Link, detectors: Mapping[str, nn.Module], seed: int, *more: str) -> str:
    """A short name for the frames and the detectors, whatever the points and the budget.

    ``more`` names each way of counting that makes it another run, such as ``"fades"``.
    """
    results = Results.start(link, detectors, checks.seed(seed))
    return digest([results.link, results.seed, results.detectors, *more])


def run_names(link: Link, detectors: Mapping[str, nn.Module], seed: int, *more: str) -> list[str]:
    """That name, and those that earlier releases may have given the same run."""
    for name, detector in detectors.items():
        prepare(name, detector, link, checks.seed(seed))  # A lazy layer has no values before.
    former = (
        {name: compat.former_copy(detector, version) for name, detector in detectors.items()}
        for version in compat.VERSIONS
    )
    return [run_name(link, each, seed, *more) for each in (detectors, *former)]


class Evaluation:
    """Checked settings, ready to count.

    Attributes:
        points: As Es/N0, whichever ``axis`` they were set on.
        counted: Whether :meth:`count` added any frames.
    """

    def __init__(
        self,
        link: Link,
        detectors: Mapping[str, nn.Module],
        stop: StopRule,
        seed: int = 0,
        snr_db: Points = None,
        ebn0_db: Points = None,
        executor: Executor | None = None,
        allow_mismatch: bool = False,
        sampling: str = "plain",
        by_layer: bool = False,
        theory: Sequence[str] | str = (),
    ) -> None:
        if snr_db is not None and ebn0_db is not None:
            raise InputError("snr_db and ebn0_db are both set; set one of them to null")
        named = isinstance(detectors, Mapping | nn.ModuleDict) and len(detectors)
        if not named or not all(isinstance(name, str) for name in detectors):
            raise InputError('detectors must map names to modules, as in {"mine": network}')
        self.axis, given = ("snr_db", snr_db) if ebn0_db is None else ("ebn0_db", ebn0_db)
        given = checks.snr_points(self.axis, DEFAULT_SNR_DB if given is None else given)
        shift = link.snr_over_ebn0_db if self.axis == "ebn0_db" else 0
        self.points = sorted({round(point + shift, 10) + 0.0 for point in given})
        self.job = Job(link, dict(detectors.items()), checks.seed(seed))
        for name, detector in detectors.items():
            prepare(name, detector, link, self.job.seed, allow_mismatch)
        link.check_what_is_sent()
        self.results = Results.start(link, detectors, self.job.seed)
        self.stop, self.executor = stop, executor
        self.counted, self.theory = False, chosen_theory(theory)
        self.job = replace(self.job, by_layer=checks.flag("by_layer", by_layer))
        if checks.one_of("sampling", sampling, ("plain", "fades")) == "fades":
            self._weight_fades()

    def _weight_fades(self) -> None:
        self.results.summary["sampling"] = "fades"
        try:
            if adapting := [name for name, one in self.job.adapters.items() if one.adapts]:
                raise CannotWeight(f"{adapting[0]} adapts, and would learn from too many fades")
            self.job = replace(self.job, fades=Fades.of(self.job.link))
        except CannotWeight as reason:
            self.results.summary["counted_plainly"] = str(reason)
            no_effect("sampling=fades", f"here, and the frames are counted plainly: {reason}")

    def count(
        self, folder: Path | None, baselines: bool, overwrite: bool = False, operations: bool = True
    ) -> Results:
        """Start or resume in ``folder``, which the caller owns, saving as it goes."""
        results, link = self.results, self.job.link
        with ExitStack() as at_the_end:
            if folder is not None:
                self._open(folder, overwrite, at_the_end)
            # Before counting, so that a link which it cannot take is refused at once.
            every = sorted({*self.points, *(snr for _, snr in results.tallies)})
            curves, results.theory = work_out(
                self.theory, link, self.job.detectors, every, results.seed
            )
            if folder is not None:
                at_the_end.callback(self._save, folder)
            self.counted = not is_complete(self.job, self.points, self.stop, results.tallies)
            before = dict(results.tallies)
            if self.counted:
                link = compat.with_decoder(link, results.summary.get("decoder"))
                self.job = replace(self.job, link=link)
                self._count(folder)
            if operations:
                self._count_multiplications(before)
            points = sorted({snr for _, snr in results.tallies})
            results.baselines = analysis.baselines(link, points, results.seed) if baselines else []
            results.baselines += [point for point in curves if point.snr_db in points]
            limits = analysis.capacity(link, points, results.seed).tolist() if baselines else []
            results.capacity = dict(zip(points, limits, strict=False))
        return results

    def _open(self, folder: Path, overwrite: bool, undo: ExitStack) -> None:
        """Take the fingerprints, and the counts of the stored run if it is this experiment."""
        probed = sorted({self.points[0], self.points[-1]})
        if not overwrite and (folder / FILE_NAME).exists():
            before = Results.read(folder)
            probed = before.fingerprint.get("snr_db", probed)
            begun = compat.evaluation_as_begun(self.job.link, self.job.detectors, before, undo)
            self.job = replace(self.job, detectors=begun)
            self.results.take_identities(begun)
        self.results.fingerprint = evaluation_fingerprint(self.job.link, self.job.detectors, probed)
        if not overwrite:
            self.results.resume(folder)
        if layered := {bool(tally.layers) for tally in self.results.tallies.values()}:
            if self.job.by_layer and False in layered:
                raise InputError(
                    f"output_dir={folder} holds counts without their layers; choose another "
                    "output_dir for by_layer=true, or set overwrite=true to replace the run"
                )
            self.job = replace(self.job, by_layer=True in layered)

    def _save(self, folder: Path) -> None:
        if self.results.tallies:
            self.results.save(folder)
            # They are drawn at the end. Until then, they would show other counts than these.
            for name in REPORTS if self.counted else ():
                (folder / name).unlink(missing_ok=True)

    def _count_multiplications(self, before: Tallies) -> None:
        """For each detector that has new frames, or a point without that count."""
        job, results = self.job, self.results
        counter = MultiplicationCounter(job.link, job.seed)
        for name, detector in job.detectors.items():
            own = {point: tally for point, tally in results.tallies.items() if point[0] == name}
            if all(own[at] == before.get(at) and at in results.multiplications for at in own):
                continue
            sample = {
                snr: max(2, min(tally.frames // FRAMES_FOR_EACH_SAMPLED, job.largest_block // 2))
                for (_, snr), tally in own.items()
            }
            try:
                with undisturbed(job.link), undisturbed(detector):
                    counts = counter.along_curve(detector, sample)
            except Exception as error:
                # The error rates stand without it, and count_multiplications shows the reason.
                log.info("%s has no count of multiplications: %r", name, error)
            else:
                results.multiplications |= {(name, snr): count for snr, count in counts.items()}

    def _warn_if_long(self, costs: Mapping[str, float]) -> bool:
        if text := forecast(self.job, self.points, self.stop, self.results.tallies, costs):
            log.warning(text)
        return bool(text)

    def _count(self, folder: Path | None) -> None:
        results, stop, points = self.results, self.stop, self.points
        warned = self._warn_if_long(estimated_costs(self.job))
        saved, announced, costs = time.monotonic(), None, MeasuredCosts(results.tallies)

        progress = partial(stop.progress, bits_per_frame=self.job.link.payload_bits)

        def on_block(snr: float) -> None:
            nonlocal saved, announced, warned
            tallies = [results.tallies.get((name, snr), Tally()) for name in self.job.detectors]
            slowest, position = min(tallies, key=progress), points.index(snr)
            text = f"SNR {snr:g} dB: {slowest.frames:,} frames, {slowest.frame_errors} wrong"
            bar.set_description_str(text, refresh=False)
            bar.update(max(0, position + progress(slowest) - bar.n))
            if not warned and (measured := costs.update(results.tallies)):
                warned = self._warn_if_long(measured)
            if time.monotonic() - saved > SAVE_EVERY_SECONDS:
                if folder is not None:
                    self._save(folder)
                # A log file gets a line for each point that takes a while, in place of the bar.
                if not is_watched() and snr != announced:
                    log.warning("Point %d of %d, SNR %g dB", position + 1, len(points), snr)
                saved, announced = time.monotonic(), snr

        with progress_bar(len(points)) as bar:
            count_errors(
                self.job, points, stop, results.tallies, self.executor, on_block, results.mixtures
            )
