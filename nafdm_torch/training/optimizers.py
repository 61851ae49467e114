"""Optimisers and learning-rate schedules, by name or as the user's own callables."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from nafdm_torch import checks
from nafdm_torch.description import accepted_options, kept_arguments, plain

#: Called with the parameter groups.
MakeOptimizer = Callable[..., Optimizer]
#: Called with the optimiser, and with ``steps`` if it takes that argument.
MakeSchedule = Callable[..., LRScheduler]


class Cosine(LRScheduler):
    """From the peak to zero over the run, after ``warmup`` steps that rise to it.

    The rate follows from the step alone, so a run can be resumed with more steps.
    """

    def __init__(self, optimizer: Optimizer, steps: int, warmup: int = 0) -> None:
        self._steps, self.warmup = steps, checks.whole_number("warmup", warmup)
        super().__init__(optimizer)

    def share(self, step: int) -> float:
        return (1 + math.cos(math.pi * step / self._steps)) / 2

    def get_lr(self) -> list[Any]:
        rise = min(1, (self.last_epoch + 1) / (self.warmup + 1))
        return [peak * self.share(self.last_epoch) * rise for peak in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate


class Constant(Cosine):
    """No decay."""

    def share(self, step: int) -> float:
        return 1.0


OPTIMIZERS: dict[str, MakeOptimizer] = {
    "adam": partial(torch.optim.Adam, betas=(0.9, 0.99)),
    "adamw": partial(torch.optim.AdamW, betas=(0.9, 0.99), weight_decay=0.01),
    "sgd": partial(torch.optim.SGD, momentum=0.9),
}
SCHEDULES: dict[str, MakeSchedule] = {
    "cosine": Cosine,
    "constant": Constant,
    "plateau": partial(ReduceLROnPlateau, factor=0.3, patience=1),
}


def make_schedule(make: MakeSchedule, optimizer: Optimizer, steps: int) -> LRScheduler:
    target = make.func if isinstance(make, partial) else make
    return make(optimizer, **({"steps": steps} if "steps" in accepted_options(target) else {}))


def describe_optimizer(optimizer: Optimizer) -> dict[str, Any]:
    """Its class, and the settings that are not that class's own defaults."""
    usual = accepted_options(type(optimizer))
    given = {key: plain(value) for key, value in optimizer.defaults.items() if key in usual}
    changed = {key: given[key] for key in sorted(given) if given[key] != plain(usual[key].default)}
    changed.pop("lr", None)
    return {"class": type(optimizer).__name__, **changed}


def describe_schedule(schedule: LRScheduler) -> dict[str, Any]:
    return {"class": type(schedule).__name__, **plain(kept_arguments(schedule))}
