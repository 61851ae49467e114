"""Inter-carrier interference: C - I for C = A A^H, whole or pruned."""

from typing import NamedTuple

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.waveforms.base import Waveform

ROWS_AT_ONCE = 256


class PrunedICI(NamedTuple):
    """C_D - I as ``[N, 1 + D]``: each row's diagonal entry, then its D strongest others.

    The diagonal is zero for nAFDM, but not for nOTFS, whose symbols differ in energy.
    """

    columns: Tensor
    values: Tensor

    def dense(self) -> Tensor:
        size = len(self.columns)
        return self.values.new_zeros(size, size).scatter(1, self.columns, self.values)


def prune_ici(waveform: Waveform, span: int) -> PrunedICI:
    """Keep the ``span`` largest off-diagonal magnitudes of each row; of a tie, the lower column."""
    size = waveform.num_subcarriers
    span = checks.whole_number("ici_span", span, 0, size - 1)
    checks.fits_in_memory(f"ici_span={span}", 48 * size * span, "lower it, or set it to null")
    columns, values = [], []
    for index in torch.arange(size, device=waveform.device).split(ROWS_AT_ONCE):
        rows = waveform.correlation_rows(index)
        # Rounding turns magnitudes that are equal on paper into exact ties.
        magnitude = rows.detach().abs().round(decimals=10).scatter(1, index[:, None], torch.inf)
        kept = magnitude.argsort(dim=1, descending=True, stable=True)[:, : 1 + span].clone()
        columns.append(kept)
        values.append(rows.gather(1, kept) - (kept == index[:, None]).to(rows.dtype))
    return PrunedICI(torch.cat(columns), torch.cat(values))


def ici_power(waveform: Waveform) -> Tensor:
    """Mean power that the other subcarriers leak into one: |C - I|_F^2 / N."""
    # A unitary precoder does not change it.
    waveform = waveform.without_precoder() if waveform.is_stock else waveform
    size, form = waveform.num_subcarriers, waveform.fast_form()
    if form is not None:
        count = size - torch.arange(1 - size, size, device=waveform.device).abs()
        total = (count * squared_magnitude(form.correlation.diagonals)).sum()
    else:
        blocks = torch.arange(size, device=waveform.device).split(ROWS_AT_ONCE)
        sums = [squared_magnitude(waveform.correlation_rows(index)).sum() for index in blocks]
        total = torch.stack(sums).sum()
    return (total / size - 1).clamp_min(0)


def squared_magnitude(values: Tensor) -> Tensor:
    return values.real**2 + values.imag**2
