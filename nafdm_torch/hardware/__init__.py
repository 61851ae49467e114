"""What a real radio does to a frame, as differentiable blocks of a link."""

from nafdm_torch.hardware.amplifier import Amplifier
from nafdm_torch.hardware.chain import Hardware
from nafdm_torch.hardware.clock import Clock
from nafdm_torch.hardware.converter import Converter
from nafdm_torch.hardware.imbalance import DCOffset, IQImbalance
from nafdm_torch.hardware.measured import MeasuredAmplifier
from nafdm_torch.hardware.oscillator import Oscillator
from nafdm_torch.hardware.oversampling import Oversampler

__all__ = [
    "Amplifier",
    "Clock",
    "Converter",
    "DCOffset",
    "Hardware",
    "IQImbalance",
    "MeasuredAmplifier",
    "Oscillator",
    "Oversampler",
]
