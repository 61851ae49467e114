"""The settings of a training run, validated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from nafdm_torch import checks


@dataclass
class DataSettings:
    """What one step sees.

    Attributes:
        snr_db: Each frame's SNR is uniform between these two.
        batch_size: Frames that the gradient is taken on.
        pool: Frames drawn for each frame of the batch. Above 1, the batch is sampled from them
            in favour of the hard ones, with weights that keep the gradient unbiased.
        snr_tilt: A frame's loss is weighted by its linear SNR to this power, so that the many
            errors at the low end of the range do not drown out the few at the high end.
        ranges: Settings of the link that each batch draws anew, such as ``{"alpha": (0.8, 0.9)}``.
    """

    snr_db: Sequence[float] = (14.0, 22.0)
    batch_size: int = 256
    pool: int = 1
    snr_tilt: float = 0.0
    ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.snr_db = checks.span("snr_db", self.snr_db, -checks.MAX_SNR_DB, checks.MAX_SNR_DB)
        self.ranges = {name: checks.span(name, ends, 0) for name, ends in self.ranges.items()}
        self.batch_size = checks.whole_number("batch_size", self.batch_size, 1, 2**20)
        self.pool = checks.whole_number("pool", self.pool, 1, 2**24 // self.batch_size)
        self.snr_tilt = checks.real_number("snr_tilt", self.snr_tilt, -10, 10)


@dataclass
class OptimizerSettings:
    """The learning rates that the schedule starts from.

    Attributes:
        lr: For the detector. None leaves the optimiser its own.
        waveform_lr: For a learnable c1, c2 or alpha, which move phases by N^2 times as much.
        transmitter_lr: For a learned precoder, or learned points.
    """

    lr: float | None = 0.06
    waveform_lr: float = 1e-4
    transmitter_lr: float = 0.02

    def __post_init__(self) -> None:
        self.lr = None if self.lr is None else checks.positive_number("lr", self.lr)
        self.waveform_lr = checks.positive_number("waveform_lr", self.waveform_lr)
        self.transmitter_lr = checks.positive_number("transmitter_lr", self.transmitter_lr)


@dataclass
class ValidationSettings:
    """The fixed validation set: ``frames`` at each of the points ``snr_db``.

    Attributes:
        keep: The weights that the run leaves: the ``"best"`` on this set, or the ``"last"``.
    """

    snr_db: Sequence[float] = (10.0, 15.0, 20.0, 25.0)
    frames: int = 8192
    keep: str = "best"

    def __post_init__(self) -> None:
        self.snr_db = sorted(set(checks.snr_points("snr_db", self.snr_db)))
        self.frames = checks.whole_number("frames", self.frames, 1)
        checks.one_of("keep", self.keep, ("best", "last"))
