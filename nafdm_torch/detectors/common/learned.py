"""What the learned detectors share."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.observation import MAX_ASSUMED_SNR
from nafdm_torch.detectors.common.origin import noted
from nafdm_torch.detectors.common.pretrained import pretrained
from nafdm_torch.detectors.common.recipes import Recipe
from nafdm_torch.errors import InputError
from nafdm_torch.stock import is_ours
from nafdm_torch.waveforms import Waveform


class LearnedDetector(Detector):
    """A detector with a few learned values in each layer.

    Args:
        max_snr_db: The detector takes no frame for cleaner than this, measured against that
            frame's own channel power. Far above the SNR of their training, learned layers grow
            too sure of early decisions; this keeps them in the range that they know.
    """

    #: The options that only say where a learned value starts, so that weights replace them.
    start_values: tuple[str, ...] = ()

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        max_snr_db: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self._max_snr = MAX_ASSUMED_SNR
        if max_snr_db is not None:
            self._max_snr = 10 ** (checks.real_number("max_snr_db", max_snr_db, -50, 120) / 10)

    def max_snr(self) -> float:
        return self._max_snr

    def constrain(self) -> None:
        """Called after each optimiser step: holds the dampings at 1 or below."""
        if isinstance(damping := getattr(self, "log_damping", None), Tensor):
            damping.clamp_(max=0)

    @classmethod
    def for_training(cls, waveform: Waveform, constellation: Constellation, **options: Any) -> Self:
        """Untrained, at the start values of its recipe, as ``train.py`` builds it."""
        start = Recipe.of(cls).start_options(constellation)
        plain = partial(cls, waveform, constellation, **options)
        if is_ours(cls):
            return plain(**(start | options))
        try:
            return noted(plain(**(start | options)), made_by="for_training", options=options)
        except TypeError:  # The subclass does not take the start values, or sets its own.
            return plain()

    @classmethod
    def pretrained(cls, waveform: Waveform, constellation: Constellation, **options: Any) -> Self:
        """With the nearest shipped weights that help on this link, or else untrained.

        A warning says so unless they were trained for this very link.
        """
        return pretrained(cls, waveform, constellation, **options)


def per_layer(
    name: str,
    start: float | Sequence[float],
    count: int,
    learn: bool = True,
    high: float = math.inf,
) -> nn.Parameter:
    """The logarithm of a positive value in each layer, from one start value or a list of them."""
    values = list(start) if isinstance(start, list | tuple) else [start] * count
    if len(values) != count:
        raise InputError(f"{name} lists {len(values)} values, but {count} layers use it")
    logs = [math.log(checks.positive_number(name, value, high)) for value in values]
    return nn.Parameter(torch.tensor(logs), requires_grad=learn)


def as_array(*columns: Tensor) -> np.ndarray:
    """The values behind :func:`per_layer` parameters, side by side, for a kernel."""
    return torch.stack(columns, dim=-1).detach().cpu().double().exp().numpy()
