"""The weighted-MRC decision-feedback equaliser of the AFDM literature."""

from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.linear import MIN_GAIN, regularised_inverse
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import squared_magnitude
from nafdm_torch.waveforms.precoded import require_band

FORMER_SWEEPS = 30


class MRCDFE(Detector):
    """The equaliser of Bemani, Ksairi and Kountouris (arXiv 2204.12798), on y = H_eff x + noise.

    In turn, each symbol combines its copies in y with maximum-ratio weights, after the latest
    estimates of the others are cancelled: x_k = (h_k^H (y - H_eff x) + d_k x_k) / (d_k + sigma^2),
    with d_k = |h_k|^2. That is the Gauss-Seidel method, so it converges to the LMMSE solution.
    Here it is worked on dense matrices, a sweep at a time, which shows its errors but not its cost.

    Args:
        iterations: Sweeps over the symbols. None gives their limit, which at a high SNR takes
            thousands of them. It is solved for, and each symbol's bias is taken out.
        branches: The strongest entries kept in each column of H_eff; None for all.
    """

    dense_matrices = 8

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int | None = None,
        branches: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        if iterations is not None:
            iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        elif "iterations" in self.options:
            self.defaults_of_0_3 = {"iterations": FORMER_SWEEPS}
        else:  # A subclass without the option could not say so in a stored run.
            iterations = FORMER_SWEEPS
        self.iterations = iterations
        if branches is not None:
            branches = checks.whole_number("branches", branches, 1, waveform.num_subcarriers)
        if branches not in (None, waveform.num_subcarriers):
            require_band(waveform, f"branches={branches}", "set it to null, or use mmse")
        self.branches = branches

    @as_written
    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        waveform, noise = self.waveform, noise_var[:, None]
        system = LinearSystem(waveform, channel)
        every = torch.arange(system.num_symbols, device=received.device)
        columns = waveform.demodulate(system.columns(every)).flatten(2)
        if self.branches is not None:
            kept = squared_magnitude(columns).topk(self.branches).indices
            columns = torch.zeros_like(columns).scatter(-1, kept, columns.gather(-1, kept))
        gram = columns.conj() @ columns.mT
        combined = columns.conj() @ waveform.demodulate(received).flatten(1)[..., None]
        if self.iterations is None:
            inverse = regularised_inverse(gram, noise)
            gain = (inverse * gram.mT).sum(-1).real.clamp_min(MIN_GAIN)
            symbols = (inverse @ combined)[..., 0] / gain
            variance = noise * inverse.diagonal(dim1=-2, dim2=-1).real / gain
            return [Layer(self.constellation.demap(symbols, variance, max_log=True), symbols)]
        energy = gram.diagonal(dim1=-2, dim2=-1).real
        earlier, later = gram.tril() + torch.diag_embed(noise.expand_as(energy)), gram.triu(1)
        # As if the other symbols were known, so these logits are too confident.
        variance = noise / (energy + MIN_GAIN * noise)
        estimate, layers = torch.zeros_like(combined), []
        for _ in range(self.iterations):
            estimate = torch.linalg.solve_triangular(
                earlier, combined - later @ estimate, upper=False
            )
            symbols = estimate[..., 0]
            layers.append(Layer(self.constellation.demap(symbols, variance, max_log=True), symbols))
        return layers

    def cost(self, steps: Steps) -> Cost:
        """H_eff and y; then each sweep combines a symbol's branches, and keeps the residual."""
        observations, demodulation = steps.antennas * steps.size, steps.antennas * steps.transform
        column = steps.channel / steps.streams + demodulation + 2 * observations
        branches = self.branches or observations
        # The limit takes the Gram matrix and its inverse.
        solve = 2 * steps.symbols * (branches + steps.symbols)
        sweeps = solve if self.iterations is None else self.iterations * (8 * branches + 4)
        total = steps.symbols * (column + sweeps) + demodulation
        return Cost(total + steps.decisions(self.constellation), advice=steps.dense_advice)
