"""Alphabets: bits to symbols, and soft values back."""

from nafdm_torch.constellation.base import Constellation
from nafdm_torch.constellation.qam import LABELS as LABELS
from nafdm_torch.constellation.qam import ORDERS as ORDERS
from nafdm_torch.constellation.qam import QAM
from nafdm_torch.constellation.rings import APSK, PSK

__all__ = ["APSK", "PSK", "QAM", "Constellation"]
