"""The benchmark's links."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from nafdm_torch import checks
from nafdm_torch.channels import Antennas
from nafdm_torch.constellation import QAM
from nafdm_torch.errors import InputError
from nafdm_torch.hardware import Amplifier
from nafdm_torch.link import Link
from nafdm_torch.simulation.tally import LOTS
from nafdm_torch.waveforms import NAFDM

#: Scores of different versions cannot be compared. Any change to this file's values needs another.
VERSION = 1
#: Of the evaluation stream, whatever the seed of a training is.
TEST_SEED = 0

ML, REFERENCE = "ml", "soft_id"
RIVALS = (
    ML, "beam_search", "unfolded_ep", "unfolded_vamp", "unfolded_pic", "unfolded_soft_id",
    REFERENCE, "mmse", "oamp_net2", "detnet", "gepnet", "amp_gnn", "conv_net",
)  # fmt: skip


@dataclass(frozen=True)
class BenchmarkLink:
    """A link with its test frames and its training budget.

    Args:
        name: For tables and folders.
        link: Without a code, and with nothing to learn.
        test_frames: By SNR in dB. The highest point gives the floor.
        training_snr_db: Each training frame's SNR is uniform between these two.
        batch_size: Frames in each of the ``steps``. Every network is trained on the same ones.
        target_ber: Detectors are ranked by the SNR at which they reach it.
        rivals: Names from the shipped table.
        rates_from: The shipped link on which learning rates are chosen; None for this one.
    """

    name: str
    link: Link
    test_frames: Mapping[float, int]
    training_snr_db: Sequence[float]
    batch_size: int
    steps: int = 512
    target_ber: float = 1e-3
    rivals: Sequence[str] = RIVALS
    rates_from: str | None = None

    def __post_init__(self) -> None:
        checks.folder_name("name", self.name)
        if not isinstance(self.link, Link):
            raise InputError(f"link must be a Link, not a {type(self.link).__name__}")
        if self.link.code is not None:
            raise InputError("a benchmark's link has no code; use evaluate for coded ones")
        if any(value.requires_grad for value in self.link.transmitter.parameters()):
            raise InputError("a benchmark's link is the same for all, so its transmitter is fixed")
        if not isinstance(self.test_frames, Mapping) or len(self.test_frames) < 2:
            raise InputError("test_frames must map two or more SNRs to numbers of frames")
        points = checks.snr_points("test_frames", list(self.test_frames))
        counts = (checks.whole_number("test_frames", n, LOTS) for n in self.test_frames.values())
        object.__setattr__(self, "test_frames", dict(sorted(zip(points, counts, strict=True))))
        checks.span("training_snr_db", self.training_snr_db)
        checks.whole_number("batch_size", self.batch_size, 1)
        checks.whole_number("steps", self.steps, 1)
        checks.positive_number("target_ber", self.target_ber, 0.5)

    def describe(self) -> dict[str, Any]:
        """What a table needs to know of it."""
        return {
            "title": self.link.title,
            "target_ber": self.target_ber,
            "training_frames": self.steps * self.batch_size,
            "has_hardware": bool(self.link.hardware.blocks),
        }

    @property
    def typical_snr_db(self) -> float:
        """Where costs are measured."""
        return sum(self.training_snr_db) / 2


def _link(size: int = 32, alpha: float = 0.85, order: int = 4, **parts: Any) -> Link:
    return Link(NAFDM(size, alpha), QAM(order), **parts)


_beside_paper = partial(BenchmarkLink, steps=256, rates_from="paper")
LINKS = {
    one.name: one
    for one in (
        BenchmarkLink(
            "paper",
            _link(),
            {10: 1024, 12.5: 4096, 15: 6144, 18: 4096, 21: 4096, 26: 2048, 35: 4096},
            (10, 20),
            batch_size=32,
        ),
        _beside_paper(
            "16qam",
            _link(order=16),
            {20: 2048, 23: 4096, 26: 3072, 30: 2048, 40: 3072},
            (20, 30),
            16,
        ),
        _beside_paper(
            "compressed",
            _link(alpha=0.7),
            {13: 2048, 16: 4096, 19: 3072, 24: 2048, 35: 3072},
            (13, 23),
            16,
        ),
        _beside_paper(
            "long",
            _link(128),
            {12: 768, 15: 1536, 18: 768, 22: 512, 35: 1024},
            (10, 20),
            4,
            rivals=(*RIVALS, "windowed_ep"),
        ),
        _beside_paper(
            "2x2",
            _link(antennas=Antennas(2, 2)),
            {10: 1024, 12.5: 2048, 15: 1024, 20: 1024, 30: 2048},
            (8, 18),
            8,
        ),
        _beside_paper(
            "amplifier",
            _link(amplifier=Amplifier(backoff_db=0)),
            {12.5: 2048, 15: 4096, 18: 3072, 22: 2048, 35: 3072},
            (12, 22),
            16,
            rivals=(*RIVALS, "compensator"),
        ),
    )
}
