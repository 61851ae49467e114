"""What is done with one detector on one link: built, trained, counted and timed."""

import copy
import logging
import math
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from nafdm_torch import detectors
from nafdm_torch.analysis.operations import MultiplicationCounter
from nafdm_torch.benchmarking.links import LINKS, ML, REFERENCE, TEST_SEED, BenchmarkLink
from nafdm_torch.benchmarking.scores import Score
from nafdm_torch.detectors.common.recipes import Recipe
from nafdm_torch.detectors.common.weights import identify
from nafdm_torch.errors import InputError, OtherRunError
from nafdm_torch.link import Link
from nafdm_torch.receivers import Compensator
from nafdm_torch.receivers.adapter import Adapter, prepare
from nafdm_torch.runs.evaluation import Evaluation
from nafdm_torch.simulation import StopRule
from nafdm_torch.state import evaluating, twin
from nafdm_torch.stock import is_users_file
from nafdm_torch.streams import Stream, drawing_first_weights, generator_for

# A trial of a learning rate has this share of the steps. The next rate is this factor away.
TRIAL_SHARE, RATE_FACTOR = 4, 4
# At each of the two validation points, and in the batch on which costs are measured.
VALIDATION_SYMBOLS, COST_SYMBOLS = 2**14, 2**13
VALIDATIONS, TIMED_SECONDS, ML_NODES = 2, 0.2, 200_000

log = logging.getLogger("nafdm_torch")


@dataclass(frozen=True)
class Entry:
    """
    Attributes:
        make: Called as ``(waveform, constellation)``.
        recipe: In place of that of the network's class.
        stage: Goes round it, and is called as ``(link, detector)``.
        learns: False leaves a detector's values as they are.
        ideal: Whether it is counted on ideal hardware.
    """

    name: str
    make: Callable[..., nn.Module]
    recipe: Recipe | None = None
    stage: Callable[[Link, nn.Module], nn.Module] | None = None
    learns: bool = True
    ideal: bool = False


RIVALS = {
    entry.name: entry
    for entry in (
        Entry(ML, partial(detectors.SphereDecoder, max_nodes=ML_NODES), ideal=True),
        # Its few values only scale its logits.
        Entry("beam_search", detectors.BeamSearch, learns=False),
        Entry("unfolded_ep", detectors.UnfoldedEP),
        Entry("windowed_ep", detectors.WindowedEP),
        Entry("unfolded_vamp", detectors.UnfoldedVAMP),
        Entry("unfolded_pic", detectors.UnfoldedPIC),
        Entry("unfolded_soft_id", detectors.UnfoldedSoftID),
        Entry(REFERENCE, detectors.SoftID),
        Entry("mmse", detectors.MMSE),
        Entry("oamp_net2", detectors.OAMPNet2),
        Entry("detnet", detectors.DetNet),
        Entry("gepnet", detectors.GEPNet),
        Entry("amp_gnn", detectors.AMPGNN),
        Entry("conv_net", detectors.ConvNet),
        Entry("compensator", detectors.UnfoldedEP, Compensator.recipe, Compensator),
    )
}


@dataclass(frozen=True)
class Attempt:
    """One entry on one link. Each step builds both anew, so that none leaves a trace in the next.

    Attributes:
        folder: Holds a folder for each link; None writes nothing.
    """

    entry: Entry
    on: BenchmarkLink
    folder: Path | None = None
    device: str = "cpu"
    overwrite: bool = False

    @property
    def name(self) -> str:
        return f"{self.entry.name} on {self.on.name}"

    def home(self) -> "Attempt":
        """The one that chooses its learning rate. A stage has nothing to learn on another link."""
        other = self.on.rates_from and not self.entry.stage
        return replace(self, on=LINKS[str(self.on.rates_from)]) if other else self

    def trials(self) -> dict[float, float]:
        """The validation score at three learning rates; empty if there is nothing to try.

        The first is the recipe's and the second a lower one. The third lies beyond the better.
        """
        with self._reasons([]):
            _, network = self.built(0)
            if self.learned(network):
                rate = self.recipe(network).lr
                found = {lr: self._trial(lr) for lr in (rate, rate / RATE_FACTOR)}
                higher = found[rate] < found[rate / RATE_FACTOR]
                third = rate * RATE_FACTOR if higher else rate / RATE_FACTOR**2
                return found | {third: self._trial(third)}
        return {}

    def score(self, trials: dict[float, float], seed: int) -> Score:
        """After a training at the best of the ``trials``, or of its own if there are none."""
        score, reasons = Score(self.on.name, self.entry.name), list[str]()
        with self._reasons(reasons):
            link, network = self.built(seed)
            if weights := self.learned(network):
                trials = trials or self.trials()
                rate = min(trials, key=trials.__getitem__, default=self.recipe(network).lr)
                self._train(link, network, rate, self.on.steps, seed, f"train-{seed}")
                tried = [[lr, value] for lr, value in trials.items() if math.isfinite(value)]
                score = replace(score, weights=weights, lr=rate, trials=tried, seed=seed)
            score = replace(score, **self._counted(link, network, f"test-{seed}"))
            return replace(score, **self._costs(link, network))
        return replace(score, reason=reasons[0])

    def built(self, seed: int) -> tuple[Link, nn.Module]:
        entry, link = self.entry, copy.deepcopy(self.on.link).to(self.device)
        if entry.ideal:
            link = twin(link, **dict.fromkeys(link.hardware.blocks))
        with drawing_first_weights(seed):
            make = getattr(entry.make, "for_training", entry.make) if entry.learns else entry.make
            network = make(link.waveform, link.constellation)
            if not isinstance(network, nn.Module):
                raise InputError(f"it gave a {type(network).__name__}, and no nn.Module")
            network = (entry.stage(link, network) if entry.stage else network).to(self.device)
        prepare(entry.name, network, link, seed)
        self._run(link, network, 2)
        return link, network

    def learned(self, network: nn.Module) -> int:
        """How many real numbers it learns."""
        values = (value for value in network.parameters() if value.requires_grad)
        return self.entry.learns * sum(value.numel() << value.is_complex() for value in values)

    def recipe(self, network: nn.Module) -> Recipe:
        return self.entry.recipe or Recipe.of(type(network))

    def _trial(self, rate: float) -> float:
        steps = max(1, self.on.steps // TRIAL_SHARE)
        # One that diverges has lost, and the others go on.
        with self._reasons([]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "training (made|did not)")
            history = self._train(*self.built(0), rate, steps, 0, f"trial-{rate:.3g}", steps)
            return history[-1].score
        return math.inf

    def _train(
        self,
        link: Link,
        network: nn.Module,
        rate: float,
        steps: int,
        seed: int,
        name: str,
        interval: int | None = None,
    ) -> list[Any]:
        """All see the same frames, with the same weights, and none picks hard ones from more."""
        from nafdm_torch.runs.training import train

        on, (low, high) = self.on, self.on.training_snr_db
        most = -(-VALIDATION_SYMBOLS // link.data_symbols)
        self._say(f"training for {steps} steps at a learning rate of {rate:.3g}")
        with _one_thread():
            return train(
                link,
                network,
                on.training_snr_db,
                steps,
                seed,
                self._place(name),
                batch_size=on.batch_size,
                pool=1,
                snr_tilt=0,
                lr=rate,
                validation_snr_db=[(3 * low + high) / 4, (low + 3 * high) / 4],
                validation_frames=min(most, on.steps * on.batch_size),
                trainer={"val_check_interval": interval or -(-steps // VALIDATIONS)},
                recipe=self.recipe(network),
                overwrite=self.overwrite,
            ).history

    def _counted(self, link: Link, network: nn.Module, name: str) -> dict[str, Any]:
        self._say(f"counting errors in {sum(self.on.test_frames.values()):,} frames")
        rows, lots, own = [], [], self.entry.name
        for snr, frames in self.on.test_frames.items():
            run = Evaluation(link, {own: network}, StopRule(None, frames), TEST_SEED, snr)
            run.job = replace(run.job, by_lot=True)
            place = self._place(f"{name}/{snr:g}dB-{frames}")
            results = run.count(place, baselines=False, overwrite=self.overwrite, operations=False)
            rows += results.rows()
            lots += [list(tally.lots[0]) for tally in results.tallies.values()]
        return {"rows": rows, "lots": lots, "identity": identify(network, with_weights=False)}

    def _costs(self, link: Link, network: nn.Module) -> dict[str, Any]:
        """Soft ID takes one stream, so the time is set against its own on one pair of antennas."""
        costs: dict[str, Any] = {"time": 1.0}
        with suppress(Exception):  # The counts stand without it, and the table has a gap.
            sample = {self.on.typical_snr_db: -(-COST_SYMBOLS // link.data_symbols)}
            counts = MultiplicationCounter(link, 0).along_curve(network, sample)
            (costs["multiplications"],) = counts.values()
        link, network = link.cpu(), network.cpu()
        if self.entry.name != REFERENCE:
            parts = link.waveform, link.constellation
            single = link if link.antennas.transmit == 1 else Link(*parts)
            theirs = self._seconds(single, detectors.SoftID(*parts))
            costs["time"] = self._seconds(link, network) / theirs
        return costs

    def _seconds(self, link: Link, network: nn.Module) -> float:
        """Of one core, for a symbol. The clock is the process's, which other jobs do not move."""
        count, spent = -(-COST_SYMBOLS // link.data_symbols), list[float]()
        with _one_thread():
            while len(spent) < 2 or (sum(spent[1:]) < TIMED_SECONDS and len(spent) < 1000):
                spent.append(self._run(link, network, count))
        return sum(spent[1:]) / len(spent[1:]) / (count * link.data_symbols)

    def _run(self, link: Link, network: nn.Module, count: int) -> float:
        with evaluating(link):
            frames = link(count, self.on.typical_snr_db, generator_for(Stream.ANALYSIS, 0))
        with evaluating(network):
            adapter, started = Adapter(network), time.process_time()
            adapter.receive(link, frames)
            return time.process_time() - started

    def _place(self, name: str) -> Path | None:
        return self.folder and self.folder / self.on.name / self.entry.name / name

    def _say(self, what: str) -> None:
        log.warning("%s: %s", self.name, what)

    @contextmanager
    def _reasons(self, reasons: list[str]) -> Iterator[None]:
        """Take what the network raises for the reason why it has no score."""
        try:
            yield
        except (OtherRunError, OSError):
            raise
        except InputError as error:
            reasons.append(str(error))
        except Exception as error:
            steps = traceback.extract_tb(error.__traceback__)
            theirs = [step for step in steps if is_users_file(None, step.filename)] or steps
            place = f"{Path(theirs[-1].filename).name}, line {theirs[-1].lineno}"
            reasons.append(" ".join(f"{type(error).__name__} in {place}: {error}".split()))


@contextmanager
def _one_thread() -> Iterator[None]:
    """Sums then have one order, so a training gives the same weights here and on Ray."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
