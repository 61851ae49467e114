"""Channel estimators, and the stages that go round a detector."""

from nafdm_torch.receivers.adapter import Reception, receive
from nafdm_torch.receivers.basis import TapBasis
from nafdm_torch.receivers.canceller import Canceller
from nafdm_torch.receivers.compensator import Compensator
from nafdm_torch.receivers.estimator import ChannelEstimate, ChannelEstimator
from nafdm_torch.receivers.evidence import Evidence
from nafdm_torch.receivers.receiver import Receiver
from nafdm_torch.receivers.sparse import SparseEstimator
from nafdm_torch.receivers.stage import Stage
from nafdm_torch.receivers.staging import staged
from nafdm_torch.receivers.threshold import ThresholdEstimator
from nafdm_torch.receivers.turbo import TurboReceiver
from nafdm_torch.receivers.unknowns import tap_basis

__all__ = [
    "Canceller",
    "ChannelEstimate",
    "ChannelEstimator",
    "Compensator",
    "Evidence",
    "Receiver",
    "Reception",
    "SparseEstimator",
    "Stage",
    "TapBasis",
    "ThresholdEstimator",
    "TurboReceiver",
    "receive",
    "staged",
    "tap_basis",
]
