"""The fixed validation set, and the one number that ranks weights on it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.state import evaluating
from nafdm_torch.streams import Stream, network_seed
from nafdm_torch.training.ranges import Ranges, varied
from nafdm_torch.training.settings import ValidationSettings
from nafdm_torch.training.stored import content_digest
from nafdm_torch.training.stream import frames_at_once, promoted, validation_batch

# With ranges, each point is split over at least this many links, from one end to the other.
LINKS_IN_A_RANGE = 4
# One burst of errors. Added to each point, it keeps a clean one from deciding the score by luck.
BURST_BITS = 4


class Piece(NamedTuple):
    """Some frames of one point, at ``position`` in the ranges."""

    point: int
    number: int
    first: int
    size: int
    position: float


class ValidationSet:
    """Frames at each SNR of the settings, or else the stored ones, in pieces that fit in memory.

    ``by_nmse`` says that weights are ranked by their estimate of the channel, and ``by_misfit``
    by that loss.
    """

    def __init__(
        self,
        link: Link,
        settings: ValidationSettings,
        seed: int,
        ranges: Ranges,
        stored: Frames | None = None,
        least_precision: torch.dtype = torch.complex64,
        by_nmse: bool = False,
        by_misfit: bool = False,
    ) -> None:
        self.link, self.settings, self.seed, self.ranges = link, settings, seed, ranges
        self.stored, self.least_precision = stored, least_precision
        self.by_nmse, self.by_misfit = by_nmse, by_misfit
        self.names = [f"{snr:g} dB" for snr in settings.snr_db] if stored is None else ["stored"]
        total = settings.frames if stored is None else len(stored)
        step = min(frames_at_once(link), -(-total // LINKS_IN_A_RANGE) if ranges else total)
        firsts = range(0, total, step)
        self.pieces = [
            Piece(point, number, first, min(step, total - first), number / max(len(firsts) - 1, 1))
            for point in range(len(self.names))
            for number, first in enumerate(firsts)
        ]

    def describe(self) -> dict[str, Any]:
        score = {"score": "nmse"} if self.by_nmse else {"score": "misfit"} if self.by_misfit else {}
        if self.stored is not None:
            return {"stored": content_digest(self.stored)} | score
        return {"snr_db": list(self.settings.snr_db), "frames": self.settings.frames} | score

    @contextmanager
    def showing(self, piece: Piece, detector: nn.Module) -> Iterator[Frames]:
        """The piece's frames, with the link set as for them and the detector in eval mode."""
        seed = network_seed(Stream.VALIDATION, self.seed, piece.number, piece.point)
        positions = [piece.position] * len(self.ranges)
        with varied(self.link, detector, self.ranges, positions), evaluating(detector, seed):
            if self.stored is None:
                snr_db = self.settings.snr_db[piece.point]
                frames = validation_batch(self.link, snr_db, piece.size, self.seed, piece.number)
            else:
                frames = self.stored[piece.first : piece.first + piece.size]
            yield promoted(frames.to(self.link.waveform.device), self.least_precision)


@dataclass(frozen=True)
class Validation:
    """How the weights of one step did.

    Attributes:
        ber: By the name of the point, such as ``"20 dB"``.
        loss: Bitwise cross-entropy over all points; under the loss NMSE or misfit, that.
        score: The geometric mean of BER and cross-entropy over the points; lower is better. Each
            decade counts alike, as on a plot, and so do right decisions and honest logits. Under
            the loss NMSE it is the geometric mean of that, and under misfit of its exponential.
        bits: How many each point has.
        nmse: Of a receiver's last estimate, by the name of the point; empty for a detector.
    """

    step: int
    ber: dict[str, float]
    loss: float
    score: float
    bits: int = 0
    nmse: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        step: int,
        names: list[str],
        sums: Tensor,
        by_nmse: bool = False,
        by_misfit: bool = False,
    ) -> "Validation":
        """``sums`` has a row for each point: its bits, its bit errors, its cross-entropy, the
        squared error of its channels' estimates, their true power, and the misfit times the bits.
        """
        seen = sums[:, 0] > 0
        bits, errors, entropy, missed, power, *misfit = sums[seen].T
        names = [name for name, counted in zip(names, seen, strict=True) if counted]
        ber = dict(zip(names, (errors / bits).tolist(), strict=True))
        nmse = dict(zip(names, (missed / power).tolist(), strict=True)) if power.all() else {}
        if by_nmse:
            ranked, loss = missed / power, missed.sum() / power.sum()
        elif by_misfit:
            ranked, loss = (misfit[0] / bits).exp(), misfit[0].sum() / bits.sum()
        else:
            ranked = (torch.stack([errors, entropy]) + BURST_BITS) / bits
            loss = entropy.sum() / bits.sum()
        score = ranked.log().mean().exp().item()
        score = score if math.isfinite(score) else math.inf
        return cls(step, ber, loss.item(), score, int(bits.min()), nmse)

    def text(self) -> str:
        """The BER at each point, and then any NMSE."""
        rates, nmse = (
            "  ".join(f"{name} {value:.1e}" for name, value in values.items())
            for values in (self.ber, self.nmse)
        )
        return f"{rates}  NMSE  {nmse}" if nmse else rates


def is_regular(trainer: Any) -> bool:
    """Whether a run that nothing stopped would validate at this step too."""
    batches = trainer.global_step * trainer.accumulate_grad_batches
    return batches % trainer.val_check_interval == 0 or trainer.global_step == trainer.max_steps
