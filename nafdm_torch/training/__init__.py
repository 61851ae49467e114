"""Training a detector with Lightning on frames drawn on the fly."""

from nafdm_torch.training.fit import fit
from nafdm_torch.training.module import DetectorTraining
from nafdm_torch.training.settings import DataSettings, OptimizerSettings, ValidationSettings

__all__ = ["DataSettings", "DetectorTraining", "OptimizerSettings", "ValidationSettings", "fit"]
