"""Modulators: symbols to time samples and back."""

from nafdm_torch.waveforms.base import Waveform
from nafdm_torch.waveforms.nafdm import AFDM, NAFDM, OCDM, OFDM, SEFDM
from nafdm_torch.waveforms.ofdm_slot import OFDMSlot
from nafdm_torch.waveforms.otfs import NOTFS, OTFS
from nafdm_torch.waveforms.precoded import Precoded

__all__ = [
    "AFDM",
    "NAFDM",
    "NOTFS",
    "OCDM",
    "OFDM",
    "OTFS",
    "SEFDM",
    "OFDMSlot",
    "Precoded",
    "Waveform",
]
