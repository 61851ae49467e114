"""How a detector is best trained: the ``training`` section of its file in ``conf/detector``."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import yaml

from nafdm_torch import checks
from nafdm_torch.constellation import Constellation
from nafdm_torch.files.bundled import CONF

# A floor shows on few frames, so it takes more of them to rank the weights.
PRECODER: dict[str, Any] = {"max_steps": 800, "transmitter_lr": 0.03, "validation_frames": 2**15}
# Moved points pay where a decoder works, far below the SNR of an uncoded link. Nearly every frame
# has errors there, so none is picked for being hard.
POINTS: dict[str, Any] = {
    "snr_db": (0, 4),
    "snr_tilt": 0,
    "batch_size": 128,
    "pool": 1,
    "max_steps": 1000,
    "gradient_clip_val": 1.0,
    "validation_frames": 2048,
    "transmitter_lr": 0.1,
}


@dataclass(frozen=True)
class Recipe:
    """Defaults for ``train``, written for 4QAM. Those below serve a network without a recipe.

    Attributes:
        loss_from_layer: Every layer from this one on gets the loss, not the last alone.
        start: Constructor options that training starts from.
        validation_frames: At each point, or fewer if they are long.
        transmitter_lr: Of a learned precoder, or of learned points.
        with_precoder: Other values for these fields, for where a precoder learns too.
    """

    snr_db: Any = (14, 22)
    snr_tilt: float = 0
    batch_size: int = 256
    pool: int = 1
    max_steps: int = 300
    lr: float = 0.02
    gradient_clip_val: float | None = 1.0
    loss_from_layer: int | None = None
    start: Mapping[str, Any] | None = field(default=None, hash=False)
    loss: str = "bce"
    validation_frames: int = 8192
    transmitter_lr: float = 0.02
    with_precoder: Mapping[str, Any] | None = field(default=None, hash=False)

    @classmethod
    def read(cls, section: Mapping[str, Any] | None) -> "Recipe":
        checks.check_keys(section or {}, [f.name for f in fields(cls)], "detector.training")
        return cls(**(section or {}))

    @classmethod
    def of(cls, detector: type) -> "Recipe":
        """That of the nearest built-in class that ``detector`` derives from."""
        configs = (yaml.safe_load(path.read_bytes()) for path in CONF.glob("detector/*.yaml"))
        sections = {config["_target_"]: config.get("training") for config in configs}
        names = (
            f"{base.__module__.partition('.')[0]}.{base.__name__}"
            for base in getattr(detector, "__mro__", ())
        )
        return cls.read(next((sections[name] for name in names if name in sections), None))

    def for_transmitter(self, learned: Collection[str]) -> "Recipe":
        """With what a learned ``"precoder"`` and learned ``"points"`` change in it."""
        recipe = self
        if "precoder" in learned:
            recipe = self.read(asdict(self) | PRECODER | dict(self.with_precoder or {}))
        if "points" in learned:
            recipe = replace(recipe, **POINTS)
        return replace(recipe, loss="bce") if learned and recipe.loss == "misfit" else recipe

    def start_options(self, constellation: Constellation) -> dict[str, Any]:
        """``start``, with its SNR limit moved to the modulation order."""
        start = dict(self.start or {})
        if start.get("max_snr_db") is not None:
            limit = checks.real_number("max_snr_db", start["max_snr_db"])
            start["max_snr_db"] = limit + constellation.snr_offset_db
        return start
