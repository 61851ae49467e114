"""Detectors, one algorithm a file. Each takes ``(waveform, constellation, **options)``."""

from nafdm_torch.detectors.beam_search import BeamSearch
from nafdm_torch.detectors.common.axes import RealSystem
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.cavity import Cavity
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Detection, Layer
from nafdm_torch.detectors.common.learned import LearnedDetector
from nafdm_torch.detectors.common.system import LinearSystem, equalize
from nafdm_torch.detectors.common.weights import load_detector, load_weights, save_detector
from nafdm_torch.detectors.hard_id import ID
from nafdm_torch.detectors.message_passing import MessagePassing
from nafdm_torch.detectors.mmse import MMSE
from nafdm_torch.detectors.mrc_dfe import MRCDFE
from nafdm_torch.detectors.one_tap import OneTap
from nafdm_torch.detectors.published.amp_gnn import AMPGNN
from nafdm_torch.detectors.published.conv_net import ConvNet
from nafdm_torch.detectors.published.detnet import DetNet
from nafdm_torch.detectors.published.gepnet import GEPNet
from nafdm_torch.detectors.published.oamp_net2 import OAMPNet2
from nafdm_torch.detectors.soft_id import SoftID
from nafdm_torch.detectors.sphere import SphereDecoder
from nafdm_torch.detectors.unfolded_ep import UnfoldedEP
from nafdm_torch.detectors.unfolded_pic import UnfoldedPIC
from nafdm_torch.detectors.unfolded_soft_id import UnfoldedSoftID
from nafdm_torch.detectors.unfolded_vamp import UnfoldedVAMP
from nafdm_torch.detectors.windowed_ep import WindowedEP
from nafdm_torch.detectors.zero_forcing import ZeroForcing

__all__ = [
    "AMPGNN",
    "ID",
    "MMSE",
    "MRCDFE",
    "BeamSearch",
    "Cavity",
    "ConvNet",
    "Cost",
    "DetNet",
    "Detection",
    "Detector",
    "GEPNet",
    "Layer",
    "LearnedDetector",
    "LinearSystem",
    "MessagePassing",
    "OAMPNet2",
    "OneTap",
    "RealSystem",
    "SoftID",
    "SphereDecoder",
    "Steps",
    "UnfoldedEP",
    "UnfoldedPIC",
    "UnfoldedSoftID",
    "UnfoldedVAMP",
    "WindowedEP",
    "ZeroForcing",
    "equalize",
    "load_detector",
    "load_weights",
    "save_detector",
]
