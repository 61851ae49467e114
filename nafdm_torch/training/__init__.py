"""Training a detector with Lightning. ``nafdm_torch.train`` is the way in."""

from nafdm_torch.training.fit import TrainingOutcome, fit
from nafdm_torch.training.losses import NMSE, Misfit, cross_entropy, rate_loss, squared_error
from nafdm_torch.training.module import DetectorTraining
from nafdm_torch.training.optimizers import Constant, Cosine
from nafdm_torch.training.settings import DataSettings, OptimizerSettings, ValidationSettings

__all__ = [
    "NMSE",
    "Constant",
    "Cosine",
    "DataSettings",
    "DetectorTraining",
    "Misfit",
    "OptimizerSettings",
    "TrainingOutcome",
    "ValidationSettings",
    "cross_entropy",
    "fit",
    "rate_loss",
    "squared_error",
]
