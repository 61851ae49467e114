"""A detector behind a channel estimator, once or several times."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.description import describe
from nafdm_torch.detectors.common.detection import Detection, combined, joined
from nafdm_torch.detectors.common.learned import per_layer
from nafdm_torch.detectors.common.priors import MAX_PRIOR, prior_moments, prior_scores
from nafdm_torch.detectors.common.weights import StoredDetector
from nafdm_torch.detectors.windowed_ep import strong_detector
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.link import Link
from nafdm_torch.pilots import Framing
from nafdm_torch.receivers.adapter import Reception
from nafdm_torch.receivers.estimator import ChannelEstimate, EstimatorAdapter, stored_estimator
from nafdm_torch.receivers.evidence import Evidence, PilotEvidence, frame_evidence
from nafdm_torch.receivers.resolution import ESTIMATES, usual_estimates
from nafdm_torch.receivers.sparse import SparseEstimator
from nafdm_torch.receivers.stage import Detect, Stage, innermost
from nafdm_torch.receivers.threshold import Paths, ThresholdEstimator, paths_in
from nafdm_torch.receivers.unknowns import Rows, Unknowns
from nafdm_torch.waveforms.ici import squared_magnitude

ESTIMATORS = {"sparse": SparseEstimator, "threshold": ThresholdEstimator}
# The noise variance that its search starts from, over the frame's power, and the search's steps.
FIRST_NOISE, NOISE_STEPS = 0.05, 3


class Receiver(Stage):
    """Detects frames with a pilot, without being told their channel.

    Of the link's channel it uses the longest delay, the largest Doppler and the streams' mean
    powers alone. With ``"joint"`` estimation, the detector's mean symbols then serve as further
    pilots for a new estimate, and so on. Each estimate's error is added to the detector's
    noise.

    Learned for each estimate: the scale on that error; and from the second on, the scales on the
    logits and on the variance of the mean symbols, the damping of the estimate, and its boost.
    Doubtful symbols follow the estimate that they were detected with, so that the next one moves
    too little. The boost lengthens that step, up to twice, as their variance grows.

    Args:
        link: With a pilot.
        detector: Any module that maps ``(received, channel, noise_var)`` to logits.
        estimation: ``"joint"``, or ``"pilot"`` for one estimate from the pilot alone.
        estimator: ``"sparse"``, ``"threshold"`` or a module such as a :class:`ChannelEstimator`.
        estimates: How many are made under ``"joint"``, each followed by the detector. None is 3,
            or 6 for a pilot that the data disturb, such as a superimposed one, and 12 where they
            swamp the pilots of several streams.
        power_profile: Also use the mean power of each tap of the link's channel.
    """

    role, needs = "estimation", "pilot"
    layout: Framing

    def __init__(
        self,
        link: Link,
        detector: nn.Module,
        estimation: str = "joint",
        estimator: str | nn.Module = "sparse",
        estimates: int | None = None,
        power_profile: bool = False,
    ) -> None:
        if estimation == "perfect":
            raise InputError(
                "estimation=perfect needs no Receiver; evaluate the detector itself, which is then "
                "handed the true channel"
            )
        joint = checks.one_of("estimation", estimation, ("pilot", "joint")) == "joint"
        if link.pilot is None or link.layout is None:
            raise InputError(
                f"estimation={estimation} needs a pilot; set one, as in pilot=embedded"
            )
        if not link.layout.share:
            raise InputError(
                f"estimation={estimation} needs a pilot, but pilot_symbols are all 0; give some, "
                "or set estimation=perfect"
            )
        super().__init__(link, detector)
        if not self._core.needs_channel:
            raise InputError(f"estimation={estimation} is set for a network that takes no channel")
        if estimates is not None and not joint:
            no_effect("estimates", "with estimation=pilot")
        if isinstance(estimator, str):
            estimator = ESTIMATORS[checks.one_of("estimator", estimator, ESTIMATORS)]()
        self._estimating, self.estimator = EstimatorAdapter(estimator), estimator
        self.unknowns = Unknowns(link, power_profile)
        self.basis = self.unknowns.basis
        usual = usual_estimates(link, self.unknowns)
        wanted = usual if estimates is None else estimates
        count = checks.whole_number("estimates", wanted, 2, checks.MAX_LAYERS) if joint else 1
        described = getattr(estimator, "describe", partial(describe, estimator))()
        self.options.update(
            estimator={k: v for k, v in described.items() if k != "backend"},
            estimates=count,
            spread=self.layout.spread.describe(),
            powers=self.unknowns.profile.tolist() if power_profile else None,
        )
        self.log_error_scale = per_layer("error_scale", 1.0, count)
        self.log_logit_scale = per_layer("logit_scale", 1.0, count - 1)
        self.log_variance_scale = per_layer("variance_scale", 1.0, count - 1)
        self.log_damping = per_layer("damping", 1.0, count - 1)
        self.log_boost = per_layer("boost", 2.0, count - 1)

    def constrain(self) -> None:
        """Called after each optimiser step."""
        self.log_damping.clamp_(max=0)

    @classmethod
    def stored_options(cls, stored: StoredDetector, **given: Any) -> dict[str, Any]:
        held = stored.detector
        return {
            "estimation": held["estimation"],
            "estimator": None if "estimator" in given else stored_estimator(stored),
            "estimates": held["estimates"] if held["estimation"] == "joint" else None,
            "power_profile": held["power_profile"],
        } | given

    @property
    def pilot_evidence(self) -> PilotEvidence:
        return self.unknowns.pilot_evidence

    def run(self, seen: Reception, detect: Detect, trace: bool) -> Detection:
        """The answer has the estimate in ``channel``. With ``trace``, each estimate has a layer."""
        if not len(received := seen.received):
            silence = received.new_zeros(1, *received.shape[1:])
            one = Reception(seen.transmitter, silence, received.real.new_ones(1))
            return combined([self.run(one, detect, False)], lambda tensor: tensor[:0])
        parts = self.unknowns.parts(len(received))
        return joined([self._run_part(seen.part(part), detect, trace) for part in parts])

    def _run_part(self, seen: Reception, detect: Detect, trace: bool) -> Detection:
        seen = seen._replace(noise_var=self._noise(seen)) if seen.noise_var is None else seen
        # A row for each estimate. The first has only the scale on its error.
        parts = self.log_logit_scale, self.log_variance_scale, self.log_damping, self.log_boost
        later = torch.nn.functional.pad(torch.stack(parts, -1), (0, 0, 1, 0))
        schedule = torch.cat([later, self.log_error_scale[:, None]], -1).exp()
        answers = list(self._estimates(self._adapted_estimator(), detect, seen, schedule, trace))
        found = replace(answers[-1], noise_var=seen.noise_var)
        if not trace:
            return found
        layers = tuple(answer.stages[-1]._replace(supervised=True) for answer in answers)
        estimates = tuple(answer.channel for answer in answers if answer.channel is not None)
        return replace(found, layers=layers, estimates=estimates)

    def _adapted_estimator(self) -> EstimatorAdapter:
        same = self._estimating.module is self.estimator
        return self._estimating if same else EstimatorAdapter(self.estimator)

    def _estimates(
        self,
        estimator: EstimatorAdapter,
        detect: Detect,
        seen: Reception,
        schedule: Tensor,
        trace: bool,
    ) -> Iterator[Detection]:
        """The detector's answer after each estimate, with that estimate as its channel."""
        unknowns, basis, received = self.unknowns, self.basis, seen.received
        assert seen.noise_var is not None
        rows, state = unknowns.rows(received, seen.noise_var), None
        noise, scale = rows.noise_var, rows.scale
        found, coefficients = None, received.new_zeros(len(noise), *basis.shape)
        for logit_scale, variance_scale, damping, boost, error_scale in schedule.to(noise):
            if found is None:
                sent = self.layout.samples.to(received)[None]
                evidence = unknowns.pilot_evidence(rows.received, noise, rows.power)
                step = noise.new_ones(1, 1)
            else:
                sent, doubt = self._mean_frame(seen, logit_scale * found.logits.to(noise))
                doubt = unknowns.for_each_row(doubt)
                powers = squared_magnitude(coefficients.detach())
                powers = powers.view(len(noise), basis.streams, -1).sum(-1)
                shares = (powers / powers.sum(1, keepdim=True)).nan_to_num(1 / basis.streams)
                felt = (doubt * shares).sum(1)
                disturbed = noise + variance_scale * rows.power * felt
                evidence = frame_evidence(basis, sent, rows.received, disturbed)
                step = damping * (1 + torch.tanh(boost * doubt))
                step = step.repeat_interleave(len(basis.stream_delays), 1)
            fresh, error, state = self._estimate(estimator, evidence, rows, sent, state)
            coefficients = coefficients + step[..., None] * (fresh - coefficients)
            channel = unknowns.channel(coefficients)
            of_rows = (noise + error_scale * error) * scale**2
            assumed = of_rows.view(-1, self.antennas.receive).mean(1)
            found = detect(seen._replace(channel=channel, noise_var=assumed), trace)
            yield replace(found, channel=channel)

    def _estimate(
        self, estimator: EstimatorAdapter, evidence: Evidence, rows: Rows, sent: Tensor, state: Any
    ) -> ChannelEstimate:
        """With the coefficients in the unit of the frames, and the error in that of the rows."""
        powers = rows.power[:, None] * self.unknowns.powers.to(rows.power)
        coefficients, error, state = estimator(evidence, self.basis, powers, state, rows, sent)
        coefficients = coefficients.to(rows.received) * rows.scale[:, None, None]
        return ChannelEstimate(coefficients, error.to(rows.noise_var), state)

    def _mean_frame(self, seen: Reception, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The mean samples under the data's logits, and each stream's variance ``[B, T]``."""
        qam, layout = self.constellation, self.layout
        scores = prior_scores(qam, logits.clamp(-MAX_PRIOR, MAX_PRIOR), logits)
        means, variance = prior_moments(qam, scores, layout.streams)
        share = layout.amplitude**2 * len(layout.subcarriers) / self.waveform.num_subcarriers
        return seen.transmitter.modulate(means), share * variance

    @torch.no_grad()
    def _noise(self, seen: Reception) -> Tensor:
        """By expectation-maximisation: what the estimate and the mean symbols leave of a frame.

        The detector's errors would count as noise, so a weak one is replaced here.
        An estimator of the user's may fit any share of the noise, so it is replaced too.
        """
        estimator, detector, received = self.estimator, innermost(self), seen.received
        if not isinstance(estimator, SparseEstimator | ThresholdEstimator):
            estimator = SparseEstimator()
        if not getattr(detector, "leaves_only_noise", False):
            detector = strong_detector(self.waveform, self.constellation).to(received.device)
            seen = seen._replace(rough=False)
        parts = EstimatorAdapter(estimator), self.adapted(detector)
        schedule = torch.ones(max(ESTIMATES, len(self.log_error_scale)), 5)
        # Above 16 points, that much noise hides the symbols, and their doubt only adds to it.
        first = FIRST_NOISE * min(1, 4 ** (4 - self.constellation.bits_per_symbol))
        noise_var = first * squared_magnitude(received).flatten(1).mean(-1)
        for _ in range(NOISE_STEPS):
            now = seen._replace(noise_var=noise_var, prior=None)
            *_, found = self._estimates(*parts, now, schedule, False)
            sent, doubt = self._mean_frame(seen, found.logits.to(noise_var))
            assert found.channel is not None
            left = squared_magnitude(received - found.channel.apply(sent)).flatten(1).mean(-1)
            # The estimate has fitted about two coefficients a tap to the noise.
            fitted = min(2 * len(self.basis.delays) / self.basis.size, 0.5)
            unsure = (found.channel.stream_powers() * doubt).sum(-1) / self.antennas.receive
            dropped = 1 - self.waveform.kept_samples / self.basis.size
            noise_var = left / (1 - min(fitted + dropped, 0.75)) + unsure
        return noise_var

    @torch.no_grad()
    def with_known_data(self, received: Tensor, noise_var: Tensor, bits: Tensor) -> Channel:
        """The estimate that the whole frames would give if their ``bits`` were known."""
        shape, (sender, received, variance, *_) = self.flat(received, noise_var)
        assert variance is not None
        estimator = self._adapted_estimator()
        symbols = self.constellation.map(bits.reshape(len(received), -1), received.dtype)
        parts = []
        for part in self.unknowns.parts(len(received)):
            rows, state = self.unknowns.rows(received[part], variance[part]), None
            sent = sender.modulate(symbols[part])
            evidence = frame_evidence(self.basis, sent, rows.received, rows.noise_var)
            for _ in range(2):
                coefficients, _, state = self._estimate(estimator, evidence, rows, sent, state)
            parts.append(coefficients)
        channel = self.unknowns.channel(torch.cat(parts))
        return channel.with_taps(channel.taps.reshape(*shape, *channel.taps.shape[1:]))

    @torch.no_grad()
    def paths(self, found: Detection) -> Paths:
        """The paths in this receiver's estimate that stand out from the noise, strongest first.

        They are ``[..., P]``, or ``[..., R, T, P]`` on an array.
        """
        if found.channel is None or found.noise_var is None:
            raise InputError("the detection holds no estimate; pass what this receiver returned")
        floor = self.unknowns.model_error * found.channel.power()
        return paths_in(found.channel, self.basis, torch.maximum(found.noise_var, floor))
