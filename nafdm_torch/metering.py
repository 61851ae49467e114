"""How code states its own cost to whoever counts multiplications.

Torch's operations are counted one by one. A kernel hides its work from that, and torch's dense
form can cost more than the algorithm does, so such code is ``charged`` by a formula.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Meter:
    """
    Attributes:
        transform: What one modulation costs.
        total: Real multiplications so far.
        unseen: How many values went into each kind of work that cannot be counted.
        depth: How many formulas cover the code that is running.
    """

    transform: float
    total: float = 0.0
    unseen: Counter[str] = field(default_factory=Counter)
    depth: int = 0


running: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def charged(formula: Callable[[float], float]) -> Iterator[None]:
    """The block costs ``formula(transform)``, asked at its end."""
    with _covered(1) as meter:
        yield
    if meter is not None and not meter.depth:
        meter.total += formula(meter.transform)


@contextmanager
def counted() -> Iterator[None]:
    """For a user's code inside a charged block, which the formula knows nothing of."""
    with _covered(-1):
        yield


def free(transform: float) -> float:
    return 0


@contextmanager
def _covered(levels: int) -> Iterator[Meter | None]:
    if (meter := running.get()) is not None:
        meter.depth += levels
    try:
        yield meter
    finally:
        if meter is not None:
            meter.depth -= levels
