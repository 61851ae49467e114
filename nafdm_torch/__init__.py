"""Deep-unfolded receivers for non-orthogonal AFDM."""

from nafdm_torch.channels import (
    AWGN,
    AWGNChannel,
    Channel,
    ChannelModel,
    DoublySelectiveChannel,
    ImperfectCSI,
    ProfileChannel,
    TDLChannel,
)
from nafdm_torch.coding import LDPCCode
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors import (
    ID,
    MMSE,
    Detection,
    Detector,
    Layer,
    LearnedDetector,
    SoftID,
    SphereDecoder,
    UnfoldedEP,
    UnfoldedPIC,
    UnfoldedSoftID,
    load_detector,
    save_detector,
)
from nafdm_torch.errors import InputError, LinkMismatchWarning
from nafdm_torch.link import Frames, Link
from nafdm_torch.waveforms import AFDM, NAFDM, NOTFS, OCDM, OFDM, OTFS, SEFDM, Waveform

__version__ = "0.1.0"

__all__ = [
    "AFDM",
    "AWGN",
    "ID",
    "MMSE",
    "NAFDM",
    "NOTFS",
    "OCDM",
    "OFDM",
    "OTFS",
    "QAM",
    "SEFDM",
    "AWGNChannel",
    "Channel",
    "ChannelModel",
    "Detection",
    "Detector",
    "DoublySelectiveChannel",
    "Frames",
    "ImperfectCSI",
    "InputError",
    "LDPCCode",
    "Layer",
    "LearnedDetector",
    "Link",
    "LinkMismatchWarning",
    "ProfileChannel",
    "SoftID",
    "SphereDecoder",
    "TDLChannel",
    "UnfoldedEP",
    "UnfoldedPIC",
    "UnfoldedSoftID",
    "Waveform",
    "load_detector",
    "save_detector",
]
