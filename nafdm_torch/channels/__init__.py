"""Channel realisations, the models that draw them, noise and estimation errors."""

from nafdm_torch.channels.antennas import Antennas
from nafdm_torch.channels.array import ArrayChannel
from nafdm_torch.channels.channel import Channel
from nafdm_torch.channels.csi import ImperfectCSI
from nafdm_torch.channels.gains import draw_gains
from nafdm_torch.channels.models import (
    AWGNChannel,
    ChannelModel,
    DoublySelectiveChannel,
    RayleighPaths,
)
from nafdm_torch.channels.noise import AWGN
from nafdm_torch.channels.profiles import ProfileChannel
from nafdm_torch.channels.pulses import Pulse
from nafdm_torch.channels.stored import StoredChannel
from nafdm_torch.channels.tdl import TDLChannel

__all__ = [
    "AWGN",
    "AWGNChannel",
    "Antennas",
    "ArrayChannel",
    "Channel",
    "ChannelModel",
    "DoublySelectiveChannel",
    "ImperfectCSI",
    "ProfileChannel",
    "Pulse",
    "RayleighPaths",
    "StoredChannel",
    "TDLChannel",
    "draw_gains",
]
