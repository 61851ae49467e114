"""In which precision a user's code is handed its frames."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import nn

from nafdm_torch.constellation import Constellation
from nafdm_torch.state import evaluating
from nafdm_torch.stock import is_ours
from nafdm_torch.waveforms import Waveform


def weights_precision(module: nn.Module) -> torch.dtype | None:
    """The complex dtype that goes with the module's weights, apart from the transmitter's."""
    if isinstance(module, Waveform | Constellation):
        return None
    for tensor in chain(module.parameters(recurse=False), module.buffers(recurse=False)):
        if tensor.is_floating_point() or tensor.is_complex():
            return torch.promote_types(tensor.dtype, torch.complex64)
    return next(filter(None, map(weights_precision, module.children())), None)


class Precision:
    """Whether one module takes frames in another precision than that of its weights.

    A few learned scalars mix with either, and then clean frames keep the double that an inverse
    needs. Torch's layers do not mix. Only a trial tells the two apart, so one is made, once.
    """

    mixes: bool | None = None

    def usable(self, module: nn.Module, given: torch.dtype, trial: Callable[[], Any]) -> Any:
        """``given``, if ``trial`` works in it; or else the precision of the weights."""
        if is_ours(module) or (own := weights_precision(module)) in (None, given):
            return given
        if self.mixes is None:
            try:
                with evaluating(module):
                    trial()
                self.mixes = True
            except Exception:  # Any that precision does not cause comes again in the call itself.
                self.mixes = False
        return given if self.mixes else own
