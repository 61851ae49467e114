"""Soft ID unrolled, with learned damping and soft feedback."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.learned import LearnedDetector, as_array, per_layer
from nafdm_torch.detectors.common.redetection import Calibration
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.detectors.soft_id import SoftID
from nafdm_torch.errors import no_effect
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch


class UnfoldedSoftID(LearnedDetector, SoftID):
    """The iteration of :class:`SoftID`, with a damping and a temperature learned for each layer.

    Layer k feeds back mean symbols under the LLR divisor t_k (1 + w_k mse) in place of 2 sigma^2,
    where mse is the equaliser's error in that frame. With ``damping=1`` and ``feedback="hard"``
    the decisions are those of :class:`SoftID`, whose options all apply.

    Args:
        damping: Start value of the new estimate's share; one number, or one for each layer.
        temperature: Start value of t_k. None scales 0.5 to the alphabet's spacing.
        feedback: ``"soft"``, or ``"hard"``, which keeps 2 sigma^2 and has no temperature.
        learn_damping: False freezes the dampings.
        learn_temperature: False freezes t_k and w_k.
        max_damping: The most that a damping may be. None is 1, or 3 behind a precoder, where the
            interference is so even that a step may overshoot.
    """

    later_options: ClassVar = {"max_damping": 1}
    start_values = ("damping", "temperature")
    algorithm = (*SoftID.algorithm, "calibration")

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int = 10,
        damping: float | Sequence[float] = 1.0,
        temperature: float | Sequence[float] | None = None,
        feedback: str = "soft",
        learn_damping: bool = True,
        learn_temperature: bool = True,
        max_damping: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, iterations=iterations, **options)
        self.soft = checks.one_of("feedback", feedback, ("soft", "hard")) == "soft"
        if temperature is not None and not self.soft:
            no_effect("temperature", "with feedback=hard")
        count, learn = self.iterations, checks.flag("learn_damping", learn_damping)
        most = (3 if waveform.is_precoded else 1) if max_damping is None else max_damping
        self.max_damping = self.options["max_damping"] = checks.positive_number("max_damping", most)
        # The last layer feeds nothing back, so it has no damping.
        self.log_damping = per_layer("damping", damping, count - 1, learn, high=self.max_damping)
        learn = checks.flag("learn_temperature", learn_temperature) and self.soft
        start = constellation.half_spacing**2 if temperature is None else temperature
        self.log_temperature = per_layer("temperature", start, count, learn)
        self.log_mse_weight = per_layer("mse_weight", 1.0, count, learn)
        self.calibration = Calibration().requires_grad_(self.redetect > 0)

    def constrain(self) -> None:
        self.log_damping.clamp_(max=math.log(self.max_damping))

    @as_written
    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        system = LinearSystem(self.waveform, channel)
        equalized, mse = system.equalize(received, noise_var, backend=self.backend)
        temperatures = [2 * noise_var[:, None]] * self.iterations
        if self.soft:
            base, weight = self.log_temperature.to(mse).exp(), self.log_mse_weight.to(mse).exp()
            temperatures = list((base * (1 + weight * mse)).split(1, dim=1))
        dampings = [*self.log_damping.to(mse).exp(), torch.ones_like(mse)]
        layers = self.cancel(equalized, zip(temperatures, dampings, strict=True), self.soft)
        if self.redetect:
            last = layers[-1] = layers[-1]._replace(supervised=True)
            found = self.redetected(received, channel, noise_var, last)
            layers.append(self.calibration(last, found))
        return layers

    cost = SoftID.cost

    def launch(self) -> "Launch":
        schedule = np.tile([1.0, 0.0, 0.0, 2.0], (self.iterations, 1))
        schedule[:-1, :1] = as_array(self.log_damping)
        if self.soft:
            schedule[:, 1:3] = as_array(self.log_temperature, self.log_mse_weight)
            schedule[:, 2] *= schedule[:, 1]
            schedule[:, 3] = 0
        return self._bind(schedule, self.soft, as_array(self.calibration.log_weights)[:, 0])
