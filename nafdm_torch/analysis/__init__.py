"""What follows from the equations alone, and what a detector costs or adds."""

from nafdm_torch.analysis.bounds import Baseline, baselines, matched_filter_bound, mmse_ber
from nafdm_torch.analysis.capacity import capacity
from nafdm_torch.analysis.closed_forms import (
    awgn_ber,
    mrc_ber,
    path_response,
    rayleigh_ber,
    zero_forcing_ber,
)
from nafdm_torch.analysis.complexity import detection_multiplications, modulation_multiplications
from nafdm_torch.analysis.emissions import Emissions, emissions
from nafdm_torch.analysis.evolution import state_evolution, state_evolution_by_layer
from nafdm_torch.analysis.exit import exit_chart
from nafdm_torch.analysis.operations import count_multiplications
from nafdm_torch.analysis.patterns import diversity_order, union_bound
from nafdm_torch.analysis.spectrum import (
    occupied_bandwidth,
    papr_db,
    power_spectrum,
    spectral_efficiency,
    true_spectral_efficiency,
)

__all__ = [
    "Baseline",
    "Emissions",
    "awgn_ber",
    "baselines",
    "capacity",
    "count_multiplications",
    "detection_multiplications",
    "diversity_order",
    "emissions",
    "exit_chart",
    "matched_filter_bound",
    "mmse_ber",
    "modulation_multiplications",
    "mrc_ber",
    "occupied_bandwidth",
    "papr_db",
    "path_response",
    "power_spectrum",
    "rayleigh_ber",
    "spectral_efficiency",
    "state_evolution",
    "state_evolution_by_layer",
    "true_spectral_efficiency",
    "union_bound",
    "zero_forcing_ber",
]
