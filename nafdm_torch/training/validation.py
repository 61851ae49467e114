"""The fixed validation set, and the one number that ranks weights on it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.receivers.labels import with_decisions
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


@dataclass
class ValidationSet:
    """Frames at each SNR of the settings, or else the stored ones, in pieces that fit in memory.

    ``ranked_by`` says what weights are ranked by: their ``"bits"``, their estimate of the channel
    for ``"nmse"``, the loss ``"misfit"``, or any other ``"loss"`` with its penalty. For
    ``"decisions"`` the frames get the receiver's own answers, and it is what those leave of them.
    """

    link: Link
    settings: ValidationSettings
    seed: int
    ranges: Ranges
    stored: Frames | None
    least_precision: torch.dtype
    ranked_by: str

    def __post_init__(self) -> None:
        settings, stored = self.settings, self.stored
        self.decides = self.ranked_by == "decisions"
        self.names = [f"{snr:g} dB" for snr in settings.snr_db] if stored is None else ["stored"]
        self.names = ["stated"] if self.decides else self.names
        total = settings.frames if stored is None else len(stored)
        most = -(-total // LINKS_IN_A_RANGE) if self.ranges else total
        step = min(frames_at_once(self.link), most)
        firsts = range(0, total, step)
        self.pieces = [
            Piece(point, number, first, min(step, total - first), number / max(len(firsts) - 1, 1))
            for point in range(len(self.names))
            for number, first in enumerate(firsts)
        ]

    def describe(self) -> dict[str, Any]:
        score = {} if self.ranked_by == "bits" else {"score": self.ranked_by}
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
            frames = promoted(frames.to(self.link.waveform.device), self.least_precision)
            yield with_decisions(detector, self.link, frames) if self.decides else frames

    def scored(self, step: int, sums: Tensor) -> "Validation":
        """``sums`` has a row for each point: its bits, its bit errors, its cross-entropy, the
        squared error of its estimated channels, their true power, and another loss times the bits.
        """
        seen = sums[:, 0] > 0
        bits, errors, entropy, missed, power, other = sums[seen].T
        names = list(compress(self.names, seen))
        ber = dict(zip(names, (errors / bits).tolist(), strict=True))
        nmse = dict(zip(names, (missed / power).tolist(), strict=True)) if power.all() else {}
        if self.ranked_by == "nmse":
            ranked, loss = missed / power, missed.sum() / power.sum()
        elif self.ranked_by != "bits":
            ranked, loss = (other / bits).exp(), other.sum() / bits.sum()
        else:
            ranked = (torch.stack([errors, entropy]) + BURST_BITS) / bits
            loss = entropy.sum() / bits.sum()
        score = ranked.log().mean().exp().item()
        score = score if math.isfinite(score) else math.inf
        return Validation(step, ber, loss.item(), score, int(bits.min()), nmse)


@dataclass(frozen=True)
class Validation:
    """How the weights of one step did.

    Attributes:
        ber: By the name of the point, such as ``"20 dB"``. Without true bits there is one point,
            ``"stated"``, with the BER that the logits state.
        loss: Bitwise cross-entropy over all points; where the score goes by the loss, that.
        score: The geometric mean of BER and cross-entropy over the points; lower is better. Each
            decade counts alike, as on a plot, and so do right decisions and honest logits. Under
            the loss NMSE it is the geometric mean of that, and it is exp(loss) under misfit, under
            the rate, with a penalty, and with learned points. Without true bits, it is the share of
            a frame's power that the decisions leave unexplained.
        bits: How many each point has.
        nmse: Of a receiver's last estimate, by the name of the point; empty for a detector.
    """

    step: int
    ber: dict[str, float]
    loss: float
    score: float
    bits: int = 0
    nmse: dict[str, float] = field(default_factory=dict)

    def text(self) -> str:
        """The BER at each point, and then any NMSE."""
        rates, nmse = (
            "  ".join(f"{name} {value:.1e}" for name, value in values.items())
            for values in (self.ber, self.nmse)
        )
        return f"{rates}  NMSE  {nmse}" if nmse else rates

    def metrics(self) -> dict[str, float]:
        totals = {"loss/validation": self.loss, "validation_score": self.score}
        nmse = point_tags("validation_nmse", self.nmse)
        return totals | point_tags("validation_ber", self.ber) | nmse


def point_tags(group: str, values: dict[str, float]) -> dict[str, float]:
    return {f"{group}/{name.replace(' ', '_')}": value for name, value in values.items()}


def is_regular(trainer: Any) -> bool:
    """Whether a run that nothing stopped would validate at this step too."""
    batches = trainer.global_step * trainer.accumulate_grad_batches
    return batches % trainer.val_check_interval == 0 or trainer.global_step == trainer.max_steps
