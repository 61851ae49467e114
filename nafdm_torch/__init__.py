"""Deep-unfolded receivers for non-orthogonal AFDM.

Names are imported on first use, so that ``--help`` and tab completion need not wait for torch.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from nafdm_torch.compat import names

if TYPE_CHECKING:
    from nafdm_torch.benchmarking import *  # noqa: F403
    from nafdm_torch.channels import *  # noqa: F403
    from nafdm_torch.coding import LDPCCode as LDPCCode
    from nafdm_torch.constellation import *  # noqa: F403
    from nafdm_torch.detectors import *  # noqa: F403
    from nafdm_torch.errors import *  # noqa: F403
    from nafdm_torch.frames import Frames as Frames
    from nafdm_torch.hardware import *  # noqa: F403
    from nafdm_torch.link import Link as Link
    from nafdm_torch.pilots import *  # noqa: F403
    from nafdm_torch.receivers import *  # noqa: F403
    from nafdm_torch.reporting.overlay import plot as plot
    from nafdm_torch.runs.evaluation import evaluate as evaluate
    from nafdm_torch.runs.recorded import detect as detect
    from nafdm_torch.runs.training import train as train
    from nafdm_torch.runs.transmission import transmit as transmit
    from nafdm_torch.simulation import Results as Results
    from nafdm_torch.transmitter import Transmitter as Transmitter
    from nafdm_torch.waveforms import *  # noqa: F403

__version__ = "0.3.0"

# The public names of each module, in the order of a frame's way.
_PUBLIC = {
    "coding": "LDPCCode",
    "constellation": "APSK Constellation PSK QAM",
    "pilots": "EmbeddedPilot GapPilot GridPilot Pilot SuperimposedPilot",
    "waveforms": "AFDM NAFDM NOTFS OCDM OFDM OFDMSlot OTFS Precoded SEFDM Waveform",
    "transmitter": "Transmitter",
    "hardware": """Amplifier Clock Converter DCOffset IQImbalance MeasuredAmplifier Oscillator
        Oversampler""",
    "channels": """AWGN AWGNChannel Antennas ArrayChannel Channel ChannelModel
        DoublySelectiveChannel ImperfectCSI ProfileChannel Pulse StoredChannel TDLChannel""",
    "link": "Link",
    "frames": "Frames",
    "receivers": """Canceller Compensator Receiver Reception SparseEstimator Stage
        ThresholdEstimator TurboReceiver staged""",
    "detectors": """BeamSearch Cavity Cost Detection Detector ID Layer LearnedDetector LinearSystem
        MMSE MRCDFE MessagePassing OneTap SoftID SphereDecoder UnfoldedEP UnfoldedPIC UnfoldedSoftID
        UnfoldedVAMP WindowedEP ZeroForcing equalize load_detector load_weights save_detector
        AMPGNN ConvNet DetNet GEPNet OAMPNet2 RealSystem""",
    "simulation": "Results",
    "runs.recorded": "detect",
    "runs.transmission": "transmit",
    "runs.evaluation": "evaluate",
    "runs.training": "train",
    "benchmarking": "BenchmarkLink Scores benchmark",
    "reporting.overlay": "plot",
    "errors": "InputError LinkMismatchWarning MisfitWarning ResultWarning SettingWarning",
}
_HOMES = {name: home for home, listed in _PUBLIC.items() for name in listed.split()}
if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

names.install()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        home = importlib.import_module(f"{__name__}.{_HOMES[name]}")
        return globals().setdefault(name, getattr(home, name))
    if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
