"""The paper's soft iterative detector (Algorithm 1)."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.costs import SHORT_FRAME, Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.redetection import METRICS, redetect_symbols, redetection_count
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.errors import no_effect
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import prune_ici
from nafdm_torch.waveforms.precoded import require_band

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch


class SoftID(Detector):
    """Algorithm 1: MMSE, ICI cancellation with hard feedback, then redetection.

    The soft values only rank the symbols for redetection. Hard feedback can lock onto wrong
    decisions, which gives an error floor at small alpha, with or without noise.

    Args:
        iterations: K.
        redetect: How many symbols to redetect; None for all.
        ici_span: D, the off-diagonal entries of C kept in each row; None for all.
        metric: What redetection minimises: ``"paper"`` is |y - H_eff x|^2, whose noise is
            coloured, and ``"time"`` is |r - H_T A^H x|^2.
    """

    dense_matrices = 12
    # Its LLRs set the equalised symbols against the noise as it was before the equaliser.
    needs_unit_scale = True
    algorithm: ClassVar[tuple[str, ...]] = ("detect", "cancel", "redetected")

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int = 10,
        redetect: int | None = None,
        ici_span: int | None = None,
        metric: str = "paper",
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        self.redetect = redetection_count(redetect, waveform)
        if ici_span is not None:
            ici_span = checks.whole_number("ici_span", ici_span, 0, waveform.num_subcarriers - 1)
        if ici_span not in (None, waveform.num_subcarriers - 1):
            require_band(waveform, f"ici_span={ici_span}", "set it to null, or use unfolded_vamp")
        self.ici_span = ici_span
        self.metric = checks.one_of("metric", metric, METRICS)
        if not self.redetect and metric != "paper":
            no_effect(f"metric={metric}", "with redetect=0")

    @as_written
    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        system = LinearSystem(self.waveform, channel)
        equalized, _ = system.equalize(received, noise_var, backend=self.backend)
        layers = self.cancel(equalized, [(2 * noise_var[:, None], 1.0)] * self.iterations, False)
        if self.redetect:
            layers.append(self.redetected(received, channel, noise_var, layers[-1]))
        return layers

    def cancel(
        self, equalized: Tensor, schedule: Iterable[tuple[Tensor, Tensor | float]], soft: bool
    ) -> list[Layer]:
        """Iterate z = clip(x_bar - (C_D - I) x_hat), from x_hat = x_bar.

        Args:
            equalized: MMSE output x_bar, ``[B, N]``.
            schedule: For each iteration, the divisor of its LLRs ``[B, 1]`` and its damping,
                the share of the new estimate in x_hat.
            soft: Feed back mean symbols in place of decisions.
        """
        qam, waveform = self.constellation, self.waveform
        if self.ici_span is None:
            unit = torch.eye(equalized.shape[-1], device=waveform.device)
            ici = waveform.correlation_matrix() - unit
        else:
            ici = prune_ici(waveform, self.ici_span).dense()
        ici = ici.to(equalized)
        estimate, layers = equalized, []
        for temperature, damping in schedule:
            cleaned = equalized - estimate @ ici.mT
            logits = qam.demap(qam.clip(cleaned), temperature)
            update = qam.soft_symbols(logits) if soft else qam.decide(logits)
            estimate = damping * update + (1 - damping) * estimate
            layers.append(Layer(logits, cleaned))
        return layers

    def redetected(
        self, received: Tensor, channel: Channel, noise_var: Tensor, last: Layer
    ) -> Layer:
        link = (self.waveform, self.constellation, received, channel, noise_var)
        return redetect_symbols(*link, last, self.redetect, self.metric)

    def max_streams(self, antennas: int) -> float:
        return 1

    def cost(self, steps: Steps) -> Cost:
        size, span, qam = steps.symbols, self.ici_span, self.constellation
        ici = min(2 * steps.transform, 4 * size * (size - 1)) if span is None else 4 * size * span
        layers = self.iterations * (ici + steps.decisions(qam))
        total = steps.equalizer + layers + steps.redetection(qam, self.redetect, self.metric)
        advice = f"set detectors.{{name}}.redetect={SHORT_FRAME}"
        return Cost(total, advice=advice if self.redetect > SHORT_FRAME else "")

    def launch(self) -> "Launch":
        return self._bind(np.tile([1.0, 0.0, 0.0, 2.0], (self.iterations, 1)), False, np.empty(0))

    def _bind(self, schedule: np.ndarray, soft: bool, calibration: np.ndarray) -> "Launch":
        from nafdm_torch.kernels.soft_id import bind_soft_id

        settings = (self.ici_span, self.redetect, self.metric == "paper")
        return bind_soft_id(
            self.waveform, self.constellation, schedule, soft, *settings, calibration
        )
