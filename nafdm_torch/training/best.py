"""Keeping the weights that did best on validation."""

import copy
from dataclasses import asdict, replace
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer

from nafdm_torch.state import holding
from nafdm_torch.training import decisions
from nafdm_torch.training.validation import Validation, is_regular

# Late in a run, the scores of equally good weights scatter by less than this factor.
CLEARLY_WORSE = 1.25
# One unlucky frame, at a point that was clean before, can move the score by more than that.
CLEARLY_MORE_ERRORS = 30


class KeepBest(Callback):
    """Holds the best weights and every validation, as part of the checkpoint.

    It also has the last step validated, wherever that falls. It must come before the user's
    callbacks, since one that averages weights puts its own in for a validation only.

    Attributes:
        weights: Those of ``best``.
        scored: Those of the latest validation.
    """

    def __init__(self) -> None:
        self.history: list[Validation] = []
        self.best: Validation | None = None
        self.weights: dict[str, Any] = {}
        self.scored: dict[str, Any] = {}
        self.scored_on: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": [asdict(validation) for validation in self.history],
            "best": None if self.best is None else asdict(self.best),
            "weights": self.weights,
            "scored_on": self.scored_on,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = [Validation(**fields) for fields in state_dict["history"]]
        self.best = None if state_dict["best"] is None else Validation(**state_dict["best"])
        self.weights, self.scored_on = state_dict["weights"], state_dict["scored_on"]

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        """A run may go on with another validation set, on which the best must be scored anew."""
        present = module.validation_set.describe()
        if trainer.global_step and self.best is not None and self.scored_on != present:
            with holding(module, self.weights):
                self.best = replace(module.validate_now(), step=self.best.step)
        self.scored_on = present

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        # Lightning validates once more before it stops.
        trainer.should_stop |= trainer.global_step == trainer.max_steps

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self.scored = copy.deepcopy(module.state_dict())

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        latest: Validation = module.latest
        # Where max_time falls is chance, and must not decide which weights a resumed run keeps.
        if is_regular(trainer) or not out_of_time(trainer):
            self.history.append(latest)
            # Decisions flatter any weights that were fitted to them, so a small gain is none.
            leaves_start = module.decides and self.best is not None and not self.best.step
            margin = decisions.CLEARLY_BETTER if leaves_start else 1
            if self.best is None or latest.score <= margin * self.best.score:
                self.best, self.weights = latest, self.scored

    def setback(self, keep: str) -> str:
        """What to tell the user if training made things worse; empty if it did not."""
        if self.best is None or not self.history:
            return ""
        best, last = self.best, self.history[-1]
        kept = f"The weights are those of step {best.step if keep == 'best' else last.step}"
        if self.scored_on.get("score") == "decisions":
            doubt = decisions.doubt(self.history[0], best if keep == "best" else last)
            return doubt and f"{doubt}. {kept}"
        more = max((rate - best.ber.get(name, rate)) * last.bits for name, rate in last.ber.items())
        sure = more > CLEARLY_MORE_ERRORS or self.scored_on.get("score") == "nmse"
        if last.score > best.score * CLEARLY_WORSE and sure:
            when = f"after step {best.step}" if best.step else "than they were at its start"
            return (
                f"training made things worse {when}: the validation BER went from "
                f"[{best.text()}] to [{last.text()}], and the loss from {best.loss:.2e} to "
                f"{last.loss:.2e}. {kept}; try a lower optimizer.lr"
            )
        if best.step == 0 and last.step:
            return (
                f"training did not improve on its start, which was no worse on validation. {kept}"
            )
        return ""


def timers(trainer: Any) -> list[Timer]:
    return [callback for callback in trainer.callbacks if isinstance(callback, Timer)]


def out_of_time(trainer: Trainer) -> bool:
    """Whether ``max_time`` is used up. All ranks must ask together."""
    left = [timer.time_remaining() for timer in timers(trainer)]
    return trainer.strategy.broadcast(any(time is not None and time <= 0 for time in left))
