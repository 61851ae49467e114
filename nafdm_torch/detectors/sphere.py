"""Maximum-likelihood detection by a compiled tree search."""

import math
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.beam_search import BeamSearch
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Detection
from nafdm_torch.detectors.common.linear import matched_filter, real_system
from nafdm_torch.detectors.unfolded_ep import UnfoldedEP
from nafdm_torch.errors import InputError
from nafdm_torch.transforms import as_written, needs_plain_torch
from nafdm_torch.waveforms import Waveform


class SphereDecoder(Detector):
    """The x that minimises |r - H_T A^H x|^2, for every frame that stays within the node budget.

    H_T A^H is close to singular, so the search factors G + lambda I in place of G. That adds
    lambda |x|^2 to the metric, and each axis takes its part back as the cost
    lambda (a_max^2 - a^2) of its level a. These costs are never negative, so pruning stays exact
    for every order.

    The search starts from another detector's answer. A frame that runs out of nodes returns the
    best point seen and is marked in ``budget_hit``. The logits compare the answer with its
    single-symbol neighbours only, so they are too confident, and they carry no gradient.

    Args:
        max_nodes: Tree nodes that one frame may visit.
        start: ``"beam_search"``, or ``"ep"`` for untrained EP. None is the beam search, except in
            a stored run that began from EP.
    """

    later_options: ClassVar = {"start": "ep"}
    dense_matrices = 12
    needs_square_qam = True
    # The search is always in double precision, and its guide chooses its own.
    single_precision_snr = math.inf

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        max_nodes: int = 5_000_000,
        start: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.max_nodes = checks.whole_number("max_nodes", max_nodes, 1, 2**62)
        chosen = "beam_search" if start is None else start
        self.start = self.options["start"] = checks.one_of("start", chosen, ("beam_search", "ep"))
        self.has_default_start = start is None

    @property
    def guide(self) -> BeamSearch | UnfoldedEP:
        """It is no submodule, since its values are fixed, and no part of this detector's state."""
        return self._guides[self.start]

    @cached_property
    def _guides(self) -> dict[str, BeamSearch | UnfoldedEP]:
        parts = self.waveform, self.constellation
        options: dict[str, Any] = {"damping": 0.3, "variance_floor": 0.02, "max_snr_db": 35}
        beam = BeamSearch(*parts, hand_over=False)
        return {"beam_search": beam, "ep": UnfoldedEP(*parts, 8, **options)}

    @as_written
    @torch.no_grad()
    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> Detection:
        from nafdm_torch.kernels.sphere import search

        if needs_plain_torch(received, channel.taps, noise_var):
            raise InputError("SphereDecoder is a search, and has no derivatives; use UnfoldedEP")
        qam, double, variance = self.constellation, torch.complex128, noise_var.double()
        guessed = self.guide.to(received.device)(received, channel, noise_var).symbols
        system = matched_filter(self.waveform, received.to(double), channel.to(double))
        gram, matched = real_system(*system, qam.num_axes, qam.turn)
        start = qam.to_axes(guessed).flatten(1).double()
        best, hit = search(gram, matched, variance, start, qam, self.max_nodes)
        energy = gram.diagonal(dim1=-2, dim2=-1)
        pull = matched - (gram @ best[..., None])[..., 0] + energy * best
        scores = qam.level_scores(pull, energy).unflatten(1, (-1, qam.num_axes))
        logits = (qam.bit_logits(scores, max_log=True) / variance[:, None]).to(noise_var.dtype)
        return Detection(qam.decide(logits), (logits > 0).to(torch.int8), logits, budget_hit=hit)

    def cost(self, steps: Steps) -> Cost:
        """The system, its real factor and one path, after the guide's."""
        order, guided = self.constellation.num_axes * steps.symbols, self.guide.cost(steps)
        own = steps.system + order**3 / 6 + 1.5 * order**2
        return Cost(own + guided.multiplications, exact=False, advice=steps.dense_advice)
