"""OFDM's usual receiver."""

from typing import Any

import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.channels.array import as_array
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.linear import MIN_GAIN, regularised_inverse
from nafdm_torch.errors import InputError
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.fourier import phasor
from nafdm_torch.waveforms.ici import squared_magnitude
from nafdm_torch.waveforms.slots import Slots


class OneTap(Detector):
    """Each subcarrier on its own, by the channel's mean response during its OFDM symbol.

    What the channel's change within the symbol leaks between subcarriers counts as noise. Several
    antennas and streams get an MMSE filter on each subcarrier.
    """

    dense_matrices = 0

    def __init__(self, waveform: Waveform, constellation: Constellation, **options: Any) -> None:
        super().__init__(waveform, constellation, **options)
        if waveform.name != "OFDM" or waveform.crowding != 1:
            raise InputError(
                f"OneTap is for OFDM with all its subcarriers, not for {waveform.name}; use mmse"
            )

    @as_written
    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        slots = self.waveform.prefixed_slots or Slots(1, self.waveform.num_samples, 0)
        taps = slots.bodies(as_array(channel).taps)
        mean = taps.mean(-1)
        leak = squared_magnitude(taps - mean[..., None]).mean((1, -1)).sum((1, 2))
        noise = (noise_var[:, None] + leak).repeat_interleave(slots.body, 1).view(-1, 1)
        index = torch.arange(slots.body, dtype=torch.float64, device=received.device)
        turns = phasor(-index.new_tensor(channel.delays)[:, None] * index / slots.body)
        response = torch.einsum("brtls,lm->bsmrt", mean, turns.to(mean)).flatten(0, 2)
        seen = self.waveform.demodulate(received).view(len(received), channel.num_antennas, -1)
        inverse = regularised_inverse(response.mH @ response, noise)
        filtered = (inverse @ response.mH @ seen.mT.flatten(0, 1)[..., None])[..., 0]
        error = noise * inverse.diagonal(dim1=-2, dim2=-1).real
        gain = (1 - error).clamp_min(MIN_GAIN)
        equalized, variance = (
            (values / gain).unflatten(0, (len(received), -1)).mT.flatten(1)
            for values in (filtered, error)
        )
        return [Layer(self.constellation.demap(equalized, variance), equalized)]

    def cost(self, steps: Steps) -> Cost:
        """The responses and the transforms, and a small solve on each subcarrier."""
        pairs, streams = steps.antennas * steps.streams, steps.streams
        solves = steps.symbols * (4 * steps.antennas + 2 * pairs + streams**2)
        transforms = (steps.antennas + pairs) * steps.transform
        return Cost(transforms + solves + steps.decisions(self.constellation))
