"""A beam search on the regularised factor of F, which comes close to maximum likelihood."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.beam import MAX_MISFIT, Beam, Rivals
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Detection
from nafdm_torch.detectors.common.learned import LearnedDetector, per_layer
from nafdm_torch.detectors.common.observation import Observation
from nafdm_torch.detectors.common.sweep import Sweep, has_chirps, least_width
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.detectors.unfolded_ep import UnfoldedEP
from nafdm_torch.detectors.windowed_ep import WINDOW_START, strong_detector
from nafdm_torch.errors import InputError
from nafdm_torch.stock import kernel_may_run
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform

# The widths of a long frame's later sweeps, over that of its first.
WIDENING = (2, 3)
# A frame that fits badly may be noisier than stated, as behind a channel estimate. Each further
# sweep takes it for this much noisier, and for no cleaner than a window takes its frame.
NOISIER = 4.0
# A factor of this order takes seconds a frame, and a gigabyte a thread.
MAX_UNKNOWNS = 2048
# In bits a symbol, and read off validation frames: EP errs less than any search while a frame's
# spare capacity is under its dimensions a symbol less the first. Within the second above that, a
# further sweep mends only a few errors in a hundred.
EP_HANDICAP, RETRY_MARGIN = 0.65, 0.25
# Symbols of a frame.
DENSE_EP_UP_TO = 64


class BeamSearch(LearnedDetector):
    """Decides one real axis after another, and keeps the paths that are close to the best.

    With M^H M = F^H F + sigma^2 I for a triangular M, and z = M^-H F^H r, the symbol i adds
    |z_i - sum_j M_ij x_j|^2 / sigma^2 - |x_i|^2 to a path's metric. That is the path's exact
    likelihood with the undecided symbols taken as Gaussian. ``docs/search.md`` explains the windows
    of long frames, the retries of frames in doubt, ``budget_hit`` and the logits. Other points
    than square QAM's are decided a whole symbol at a time, and in torch.

    In a deep fade, so many wrong paths fit as well as the true one that every list is full, and the
    best path has more wrong bits than a decision bit by bit. Such frames are handed over to EP.

    Learned: a scale for the rivals that were kept, one for those that were dropped, and how far to
    trust a frame whose list was full. None of that changes a decision without a prior.

    Args:
        max_paths: The most paths that are kept.
        reach: A path is dropped once it is exp(reach) times less likely than the best.
        window: Subcarriers in a stretch, at the least. Long delays and retries widen it.
        hand_over: False searches faded frames too. None is True, except in a stored run that
            began without it.
    """

    later_options: ClassVar = {"hand_over": False}
    # Its torch path splits a batch by itself.
    dense_matrices = 0
    leaves_only_noise = True

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        max_paths: int = 256,
        reach: float = 10.0,
        window: int = 96,
        hand_over: bool | None = None,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.max_paths = checks.whole_number("max_paths", max_paths, 1, 2**14)
        self.reach = checks.positive_number("reach", reach, 1e6)
        self.window = checks.whole_number("window", window, 4, 1024)
        # A subclass without the option could not say so in a stored run, and stays as it was.
        self.hand_over = hand_over is not None and checks.flag("hand_over", hand_over)
        if hand_over is None and "hand_over" in self.options:
            self.hand_over = self.options["hand_over"] = True
            self.defaults_of_0_3 = {"hand_over": False}
        self.log_listed_scale = per_layer("listed_scale", 1.0, 1)
        self.log_dropped_scale = per_layer("dropped_scale", 1.0, 1)
        self.log_crowded_scale = per_layer("crowded_scale", 1.0, 1)

    @as_written
    def detect(
        self, received: Tensor, channel: Channel, noise_var: Tensor, prior: Tensor | None = None
    ) -> Detection:
        # The learned values come after the search, so they can be trained on the kernel's.
        parts = self.waveform, self.constellation, channel
        compiled = kernel_may_run(self.backend, parts, received, channel.taps, noise_var, prior)
        seen = Observation(received, channel, noise_var)
        return self._shared(seen, prior, lambda part, known, _: self.search(part, known, compiled))

    def run_compiled(self, seen: Observation, delicate: Tensor, prior: Tensor | None) -> Detection:
        def search(some: Observation, known: Tensor | None, index: slice | Tensor) -> Rivals:
            def run(part: Observation, frames: slice | Tensor) -> Rivals:
                return self.search(part, None if known is None else known[frames], True)

            return Rivals(*some.by_precision(delicate[index], run))

        return self._shared(seen, prior, search)

    def cost(self, steps: Steps) -> Cost:
        """Of the first sweep, with one path."""
        first = self._sweeps(steps.delays, steps.streams)[0]
        advice = "lower detectors.{name}.max_paths" if first.sliding else steps.dense_advice
        return Cost(first.multiplications(steps), exact=False, advice=advice)

    def search(self, seen: Observation, prior: Tensor | None, compiled: bool) -> Rivals:
        """All the sweeps on a flat batch, by the kernels or in torch."""
        first, *later = self._sweeps(seen.channel.delays, seen.channel.num_streams)
        compiled = compiled and self.constellation.is_square
        found = first.run(seen, prior, compiled, self.memory_mib)
        frames = self._in_doubt(found).nonzero()[:, 0]
        if self.hand_over and len(frames):
            lead = self._lead(seen.part(frames), None if prior is None else prior[frames])
            frames = frames[lead >= RETRY_MARGIN]
        for number, sweep in enumerate(later):
            if not len(frames):
                break
            part, known = seen.part(frames), None if prior is None else prior[frames]
            old = Rivals(*(values[frames] for values in found))
            noisier = torch.maximum(part.noise_var * NOISIER, sweep.least_noise(part.channel))
            # A full list explains a bad fit, and more noise would only crowd it further.
            unexplained = old.fits_badly & (old.margin >= self.reach)
            assumed = torch.where(unexplained, noisier * NOISIER**number, part.noise_var)
            new = sweep.run(part._replace(noise_var=assumed), known, compiled, self.memory_mib)
            best = self._merged(old, new, self._gain(old, new, part, known, first.width // 2))
            for values, better in zip(found, best, strict=True):
                values[frames] = better
            frames = frames[self._in_doubt(best)]
        return found

    def _lead(self, seen: Observation, prior: Tensor | None) -> Tensor:
        """``[B]``, positive where the search beats EP. It follows a bound on the capacity."""
        channel, waveform, qam = seen.channel, self.waveform, self.constellation
        room = min(waveform.value("alpha"), 1 / waveform.crowding)
        room *= min(1, channel.num_antennas / channel.num_streams)
        energy = channel.power() * channel.num_antennas / channel.num_streams / waveform.crowding
        capacity = room * (energy / (room * seen.noise_var)).detach().log1p() / math.log(2)
        unknown: Any = 1.0
        if prior is not None:
            sizes = prior.detach().abs()
            unknown = (softplus(-sizes) + sizes * (-sizes).sigmoid()).mean(-1) / math.log(2)
        return capacity - qam.bits_per_symbol * unknown - (room - EP_HANDICAP)

    @cached_property
    def _for_fades(self) -> dict[bool, Detector]:
        """By whether a frame is long. These are no submodules: their values are fixed."""
        parts = self.waveform, self.constellation
        short = UnfoldedEP(parts[0], parts[1], 5, *WINDOW_START)
        long = strong_detector(*parts, rounds=1)
        sent = {value for part in parts for value in part.parameters()}
        for value in {*short.parameters(), *long.parameters()} - sent:
            value.requires_grad_(False)
        return {False: short, True: long}

    def _shared(
        self,
        seen: Observation,
        prior: Tensor | None,
        search: Callable[[Observation, Tensor | None, slice | Tensor], Rivals],
    ) -> Detection:
        """EP's answer for the faded frames, and that of ``search`` for the others."""
        size, qam = seen.symbols_shape(self.waveform)[1], self.constellation
        crowded = size * qam.bits_per_symbol > math.log2(self.max_paths)
        if not (self.hand_over and crowded and (faded := self._lead(seen, prior) < 0).any()):
            return self._shaped(search(seen, prior, slice(None)), prior)
        other = self._for_fades[size > DENSE_EP_UP_TO].to(faded.device)
        other.backend = self.backend
        theirs = other(*seen.part(faded), prior=None if prior is None else prior[faded]).logits
        # A batch that is faded throughout gives the scales a gradient too, of zero.
        theirs = theirs + 0 * torch.cat([*self.parameters(recurse=False)]).sum().to(theirs)
        logits, hit = theirs.new_zeros(len(faded), theirs.shape[1]), faded.clone()
        logits[faded] = theirs
        if (rest := ~faded).any():
            known = None if prior is None else prior[rest]
            ours: Any = self._shaped(search(seen.part(rest), known, rest), known)
            logits[rest], hit[rest] = ours.logits.to(logits), ours.budget_hit
        return Detection(qam.decide(logits), (logits > 0).view(torch.int8), logits, budget_hit=hit)

    def _sweeps(self, delays: Sequence[int], streams: int) -> list[Sweep]:
        """The first, and those that follow while a frame is in doubt."""
        waveform, size = self.waveform, self.waveform.num_subcarriers
        beam = Beam(self.constellation, self.reach, self.max_paths)
        width = 4 * math.ceil(max(self.window, least_width(waveform, delays)) / 4)
        sweeps = [Sweep(waveform, beam, width, has_chirps(waveform) and size > self.window, False)]
        if (unknowns := sweeps[0].unknowns(streams)) > MAX_UNKNOWNS:
            cause = "the channel's delays, or the window, span that many"
            if not has_chirps(waveform):
                cause = f"{waveform.name} has no chirps, so no window holds all that interfere"
            if waveform.is_precoded:
                cause = "behind a precoder the matrix is not banded"
            other = "unfolded_vamp" if waveform.is_precoded else "windowed_ep"
            raise InputError(
                f"BeamSearch would factor {unknowns} symbols at once, since {cause}; its limit is "
                f"{MAX_UNKNOWNS}, so lower num_subcarriers, or use {other}"
            )
        for factor in WIDENING if size > width else (1,):
            turned = sweeps[-1]._replace(backwards=not sweeps[-1].backwards)
            wider = turned._replace(width=factor * width)
            sweeps.append(wider if wider.unknowns(streams) <= MAX_UNKNOWNS else turned)
        return sweeps

    def _in_doubt(self, found: Rivals) -> Tensor:
        return (found.margin < self.reach) | found.fits_badly

    def _gain(
        self, old: Rivals, new: Rivals, seen: Observation, prior: Tensor | None, apart: int
    ) -> Tensor:
        """``[B, K]``: how much likelier the new answer is, over the run that a symbol is in.

        Differences at least ``apart`` subcarriers from each other are judged on their own, so that
        a long frame can take the best of both answers.
        """
        qam, system = self.constellation, LinearSystem(self.waveform, seen.channel)
        before, after = qam.decide(old.dropped), qam.decide(new.dropped)
        slopes = system.adjoint(2 * seen.received - system.apply(before + after))
        gains = ((after - before).conj() * slopes).real / seen.noise_var[:, None]
        if prior is not None:
            flips = (new.dropped > 0).int() - (old.dropped > 0).int()
            gains = gains + (prior.to(gains) * flips).unflatten(1, (gains.shape[1], -1)).sum(-1)
        by_stream = (system.num_streams, -1)
        gains = gains.unflatten(1, by_stream).sum(1)
        differs = (after != before).unflatten(1, by_stream).any(1)
        runs = torch.zeros_like(differs, dtype=torch.long)
        if has_chirps(self.waveform) and differs.shape[1] > 2 * apart:
            so_far = pad(differs.cumsum(1), (apart + 1, 0))
            begins = differs & (so_far[:, apart:-1] == so_far[:, : -apart - 1])
            runs = (begins.cumsum(1) - 1).clamp_min(0)
        totals = torch.zeros_like(gains).scatter_add(1, runs, gains)
        return totals.gather(1, runs).repeat(1, system.num_streams)

    def _merged(self, old: Rivals, new: Rivals, gain: Tensor) -> Rivals:
        """The likelier answer, with the other as one more rival."""
        bits = self.constellation.bits_per_symbol
        lead = gain.repeat_interleave(bits, 1)
        both = list(zip(old[:2], new[:2], strict=True))
        listed, dropped = (torch.where(lead > 0, b, a) for a, b in both)
        their_listed, their_dropped = (torch.where(lead > 0, a, b).abs() for a, b in both)
        agree = (old.dropped > 0) == (new.dropped > 0)
        signs = 2 * (dropped > 0).to(lead) - 1
        listed = torch.minimum(listed.abs(), lead.abs() + agree * their_listed)
        # Each search bounds what it has dropped, so where they agree, the better bound holds.
        dropped = torch.maximum(dropped.abs(), agree * their_dropped)
        # If both find the same symbol, its poor fit is the noise's doing.
        misfit = torch.where(gain > 0, new.misfit, old.misfit)
        confirmed = agree.unflatten(1, (-1, bits)).all(-1)
        return Rivals(signs * listed, signs * dropped, misfit * ~confirmed, old.nodes + new.nodes)

    def _shaped(self, found: Rivals, prior: Tensor | None) -> Detection:
        """Only the frame's own evidence is scaled, so that the prior can be taken out again."""
        qam, listed, dropped = self.constellation, found.listed, found.dropped
        margin = found.margin[:, None]
        log_trust = self.log_crowded_scale.to(margin) * (1 - margin / self.reach).relu()
        if (fits_badly := found.fits_badly).any():
            excess = (found.misfit / MAX_MISFIT).clamp_min(1)
            log_trust = log_trust - excess.log().repeat_interleave(qam.bits_per_symbol, 1)
        if prior is not None:
            listed, dropped = listed - prior, dropped - prior
        # In place where it can be, since new arrays of this size cost more than the arithmetic.
        signs = found.dropped.sign()
        listed = (signs * listed).mul_((self.log_listed_scale.to(margin) + log_trust).exp())
        dropped = (signs * dropped).mul_((self.log_dropped_scale.to(margin) + log_trust).exp())
        logits = torch.minimum(listed, dropped).mul_(signs)
        logits = logits if prior is None else logits + prior
        hit = (margin[:, 0] < self.reach) | fits_badly
        return Detection(qam.decide(logits), (logits > 0).view(torch.int8), logits, budget_hit=hit)
