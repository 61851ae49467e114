"""Counting the real multiplications that any detector spends on a frame."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from nafdm_torch import checks, metering
from nafdm_torch.analysis.torch_costs import multiplications
from nafdm_torch.detectors import Detector, Steps
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.receivers.adapter import Adapter
from nafdm_torch.receivers.stage import stages_of
from nafdm_torch.state import evaluating
from nafdm_torch.stock import may_stand_in
from nafdm_torch.streams import Stream, generator_for, network_seed

#: A module that has this attribute is taken at its word.
DECLARED = "multiplications_per_frame"
# So many frames at either end of a curve show whether a network's work is always the same.
FEW_FRAMES = 4


def count_multiplications(
    link: Link, detector: nn.Module, snr_db: float, frames: int = 16, seed: int = 0
) -> float:
    """The mean number of real multiplications that a detector or a receiver spends on a frame.

    A detector that states its ``cost`` counts by that, and all other code by the torch operations
    that it calls. What is done once for a whole batch, and the decoder, are left out.

    Args:
        link: Sends the frames, from a stream that no evaluation uses.
        detector: Any module that ``evaluate`` takes. It is left as it was found.
        snr_db: It matters where the work depends on the frame, as in a tree search.
        frames: Frames or codewords to take the mean over.
        seed: Of those frames.

    >>> from nafdm_torch import MMSE, NAFDM, QAM
    >>> link = Link(NAFDM(), QAM(4))
    >>> round(count_multiplications(link, MMSE(link.waveform, link.constellation), 20), -3)
    13000.0
    """
    return MultiplicationCounter(link, checks.seed(seed)).count(detector, snr_db, frames)


class MultiplicationCounter:
    """:func:`count_multiplications` for many detectors on one link."""

    def __init__(self, link: Link, seed: int) -> None:
        self.link, self.seed = link, seed

    @cached_property
    def transform(self) -> float:
        """What one modulation costs."""
        waveform = self.link.waveform
        shape = 1, waveform.num_subcarriers
        symbols = torch.zeros(shape, dtype=torch.complex64, device=waveform.device)
        with torch.no_grad():
            return _once_more(lambda index: waveform.modulate(symbols[index]), 1, 0)

    def count(self, detector: nn.Module, snr_db: float, frames: int) -> float:
        if (declared := getattr(detector, DECLARED, None)) is not None:
            return checks.positive_number(DECLARED, declared)
        link, count = self.link, checks.whole_number("frames", frames, 1)
        # A subclass's own forward may do more than its detect.
        if isinstance(detector, Detector) and may_stand_in(detector, ["forward"]):
            cost = detector.known_cost(Steps.of(link, self.transform))
            if cost is not None and cost.exact:
                return cost.multiplications
        with evaluating(detector, network_seed(Stream.ANALYSIS, self.seed, key=snr_db)):
            sent = link(count, snr_db, generator_for(Stream.ANALYSIS, self.seed, key=snr_db))
            adapter = Adapter(detector)
            total = _once_more(lambda i: adapter.receive(link, sent[i]), count, self.transform)
        return total / (count * link.frames_per_codeword)

    def along_curve(self, detector: nn.Module, frames: Mapping[float, int]) -> dict[float, float]:
        """At each SNR, on its number of ``frames``.

        Work that is the same at the lowest and the highest SNR is taken to be so in between.
        """
        layers, steps = list(detector.modules()), Steps.of(self.link, self.transform)
        costs = [layer.cost(steps) for layer in layers if isinstance(layer, Detector)]
        # Searches and stages work more on a few hard frames, which a small sample would miss.
        if all(cost is None or cost.exact for cost in costs) and not stages_of(detector):
            few = (self.count(detector, snr, FEW_FRAMES) for snr in (min(frames), max(frames) + 1))
            if math.isclose(same := next(few), next(few)):
                return dict.fromkeys(frames, same)
        ends = {snr: self.count(detector, snr, frames[snr]) for snr in {min(frames), max(frames)}}
        if math.isclose(low := min(ends.values()), max(ends.values())):
            return dict.fromkeys(frames, low)
        return {snr: ends.get(snr) or self.count(detector, snr, frames[snr]) for snr in frames}


def _once_more(work: Callable[[torch.Tensor], Any], count: int, transform: float) -> float:
    """What a batch costs more if it holds each of ``count`` frames twice, and not once.

    Tables and other work that a whole batch shares drop out of that difference.
    """
    # What the first call sets up and keeps must not be in one of the two counts alone.
    work(torch.arange(min(2, count)))
    once, twice = metering.Meter(transform), metering.Meter(transform)
    for copies, meter in enumerate((once, twice), start=1):
        with _metered(meter):
            work(torch.arange(count).repeat(copies))
    if unseen := twice.unseen - once.unseen:
        raise InputError(
            f"the multiplications in {', '.join(sorted(unseen))} cannot be counted; give the "
            f"network its own count in the attribute {DECLARED}"
        )
    return twice.total - once.total


@contextmanager
def _metered(meter: metering.Meter) -> Iterator[None]:
    with ExitStack() as stack:
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        # Attention's fused form would hide its products.
        fused = torch.backends.mha
        stack.callback(fused.set_fastpath_enabled, fused.get_fastpath_enabled())
        fused.set_fastpath_enabled(False)
        stack.callback(metering.running.reset, metering.running.set(meter))
        with _Operations(meter), _Exits(meter):
            yield


class _Operations(TorchDispatchMode):
    """Adds up those of torch that no formula covers."""

    def __init__(self, meter: metering.Meter) -> None:
        super().__init__()
        self.meter = meter

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Or else torch imports its compiler, which takes seconds."""
        return False

    def __torch_dispatch__(
        self, operation: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        answer, meter = operation(*arguments, **options or {}), self.meter
        if (count := 0 if meter.depth else multiplications(operation, arguments, answer)) is None:
            meter.unseen[operation.name()] += sum(
                x.numel() for x in arguments if torch.is_tensor(x)
            )
        else:
            meter.total += count
        return answer


class _Exits(TorchFunctionMode):
    """Notes the values that leave torch, so that work on them is not taken for free."""

    def __init__(self, meter: metering.Meter) -> None:
        self.meter = meter

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        leaves = getattr(function, "__name__", "") in ("numpy", "tolist", "__array__")
        if leaves and not self.meter.depth and arguments[0].dtype.to_real().is_floating_point:
            self.meter.unseen["code outside torch"] += arguments[0].numel()
        return function(*arguments, **options or {})
