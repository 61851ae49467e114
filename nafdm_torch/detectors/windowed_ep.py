"""VAMP, then expectation propagation on the windows of a frame that are not settled."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.costs import Cost, Steps, charged_frames, ep_layers
from nafdm_torch.detectors.common.detection import Detection, Layer, decided
from nafdm_torch.detectors.common.learned import per_layer
from nafdm_torch.detectors.common.linear import real_system
from nafdm_torch.detectors.common.observation import Observation
from nafdm_torch.detectors.common.propagation import EPLayers
from nafdm_torch.detectors.common.redetection import Calibration
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.detectors.common.window_grams import window_grams
from nafdm_torch.detectors.unfolded_vamp import UnfoldedVAMP
from nafdm_torch.metering import charged
from nafdm_torch.state import twin
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import squared_magnitude
from nafdm_torch.waveforms.precoded import require_band

# For 4QAM; it moves with the order.
MAX_SNR_DB = 20.0
# The test for unsettled windows sees the noise down to this factor below the layers' SNR limit.
TEST_MARGIN = 10.0
# Pure noise passes this ratio of a slope's power to its mean once in 8,000 symbols.
STEEP_SLOPE = 9.0
WINDOW_VALUES_AT_ONCE = 2**19
MAX_WINDOW_SYMBOLS = 256
# EP's damping, its two floors, and what it does with a negative precision.
WINDOW_START = 0.7, 0.002, 0.05, "clip"


class WindowLayers(EPLayers):
    """EP at the start values of its recipe, and the share of outside doubt that counts as noise."""

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self._add_layers(iterations, *WINDOW_START)
        self.log_outside_scale = per_layer("outside_scale", 0.3, 1)

    def constrain(self) -> None:
        self.log_damping.clamp_(max=0)


class WindowedEP(UnfoldedVAMP):
    """The paper's redetection, carried from one symbol to a window of them.

    VAMP leaves a few neighbouring symbols locked. A window is unsettled if a symbol in its middle
    half has a small logit, or a residual that noise does not explain. EP then detects that window
    anew, with the other symbols held at their means, and its answer is kept unless it raises
    |r - H_T A^H x|^2. Rounds alternate between two sets of windows, half a width apart, and a
    window that changed a decision unsettles its neighbours. The cost is O(N log N) a frame.

    Learned: all of VAMP, all of EP, and the confidence of the final logits.

    Args:
        iterations: VAMP's layers. Its other options apply too, with start values set by hand.
        window: Subcarriers in a window. Several streams share three quarters of that.
        window_iterations: EP's layers.
        rounds: Of windows, at the most.
        settled_logit: A symbol is settled if all its logits are at least this large.
        max_snr_db: None is 20 dB for 4QAM, and moves with the order.
    """

    algorithm = (*UnfoldedVAMP.algorithm, "windows")
    single_precision_snr = 1e4
    leaves_only_noise = True

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int = 8,
        damping: float | Sequence[float] = 0.8,
        variance_floor: float | Sequence[float] = 0.1,
        variance_scale: float = 1.4,
        window: int = 32,
        window_iterations: int = 5,
        rounds: int = 4,
        settled_logit: float = 6.0,
        max_snr_db: float | None = None,
        **options: Any,
    ) -> None:
        require_band(waveform, "WindowedEP", "use unfolded_vamp, which needs no windows there")
        limit = MAX_SNR_DB + constellation.snr_offset_db if max_snr_db is None else max_snr_db
        layers = iterations, damping, variance_floor, variance_scale
        super().__init__(waveform, constellation, *layers, max_snr_db=limit, **options)
        self.window = min(checks.whole_number("window", window, 4, 128), waveform.num_subcarriers)
        self.rounds = checks.whole_number("rounds", rounds, 1, checks.MAX_LAYERS)
        self.settled_logit = checks.real_number("settled_logit", settled_logit, 0)
        count = checks.whole_number("window_iterations", window_iterations, 1, checks.MAX_LAYERS)
        self.windows = WindowLayers(count)
        self.calibration = Calibration()

    def max_snr(self) -> float:
        return TEST_MARGIN * super().max_snr()

    def rough(self) -> "WindowedEP":
        """Without windows, which could not mend the errors of such frames."""
        return twin(self, rounds=0)

    @as_written
    def detect(
        self, received: Tensor, channel: Channel, noise_var: Tensor, prior: Tensor | None = None
    ) -> list[Layer]:
        seen = Observation(received, channel, noise_var)
        assumed = self._assumed_noise(seen)
        *earlier, before = super().detect(received, channel, assumed, prior)
        logits = before.logits
        if self.rounds:
            logits = _Search(self, seen, assumed, logits, prior, compiled=False).run().to(logits)
        # A batch in which no window ran gives EP's values a gradient too, of zero.
        logits = logits + 0 * sum(value.sum() for value in self.windows.parameters())
        after = Layer(logits, self.constellation.soft_symbols(logits))
        return [*earlier, before._replace(supervised=True), self._calibrated(before, after, prior)]

    def run_compiled(
        self, seen: Observation, delicate: Tensor, prior: Tensor | None
    ) -> Detection | None:
        assumed = self._assumed_noise(seen)
        first = super().run_compiled(seen._replace(noise_var=assumed), delicate, prior)
        seen = seen.to(torch.complex128) if delicate.any() else seen
        if first is None and self.waveform.prefixed_slots:
            # VAMP has no kernel for time slots, but the windows have.
            work = seen._replace(noise_var=assumed.to(seen.noise_var))
            logits = super().detect(*work, prior)[-1].logits.to(assumed)
            first = decided((Layer(logits, logits),), self.constellation, False)
        if first is None:
            return None
        logits = first.logits
        if self.rounds:
            logits = _Search(self, seen, assumed, logits, prior, compiled=True).run().to(logits)
        last = self._calibrated(first.stages[-1], Layer(logits, first.symbols), prior)
        return decided((last,), self.constellation, False)

    def cost(self, steps: Steps) -> Cost:
        return super().cost(steps)._replace(exact=False)

    def width(self, streams: int) -> int:
        """Subcarriers in a window. Its cost grows with the cube of all its symbols.

        A stream locks on a dozen neighbours, however many streams there are, so half a window
        would leave an error floor.
        """
        if streams == 1:
            return self.window
        return min(self.window, max(4, min(3 * self.window // 4, MAX_WINDOW_SYMBOLS // streams)))

    def _assumed_noise(self, seen: Observation) -> Tensor:
        least = seen.channel.stream_powers().amin(-1) / super().max_snr()
        return torch.maximum(seen.noise_var, least)

    def _calibrated(self, before: Layer, after: Layer, prior: Tensor | None) -> Layer:
        if prior is None:
            return self.calibration(before, after)
        # Only the frame's own evidence is calibrated, so that the prior can be taken out again.
        before, after = (one._replace(logits=one.logits - prior) for one in (before, after))
        own = self.calibration(before, after)
        return own._replace(logits=own.logits + prior)


def strong_detector(
    waveform: Waveform, constellation: Constellation, **windows: Any
) -> UnfoldedVAMP:
    """One that errs rarely on a frame of any length, with no training and at the cost N log N."""
    if not waveform.is_precoded:
        return WindowedEP(waveform, constellation, **windows)
    return UnfoldedVAMP(
        waveform, constellation, max_snr_db=MAX_SNR_DB + constellation.snr_offset_db
    )


class _Search:
    """The rounds of windows on one flat batch. Here the streams alternate at each subcarrier.

    Attributes:
        width: The symbols in a window, and ``side`` those in half a window.
        logits: The present answer, ``[B, K, bits_per_symbol]``.
        pending: ``[B, K]``: the symbols that still want a window around them.
    """

    def __init__(
        self,
        detector: WindowedEP,
        seen: Observation,
        assumed: Tensor,
        logits: Tensor,
        prior: Tensor | None,
        compiled: bool,
    ) -> None:
        seen = seen.to(torch.complex128) if detector.windows.needs_double() else seen
        assumed = assumed.to(seen.noise_var)
        self.detector, self.seen, self.assumed, self.compiled = detector, seen, assumed, compiled
        self.qam, self.streams = detector.constellation, seen.channel.num_streams
        subcarriers, powers = detector.width(self.streams), seen.channel.stream_powers()
        self.width, self.side = subcarriers * self.streams, subcarriers // 2 * self.streams
        self.power, by_symbol = powers.mean(-1), (-1, self.qam.bits_per_symbol)
        self.logits = self._interleaved(logits.to(assumed).unflatten(1, by_symbol)).clone()
        self.prior = None
        if prior is not None:
            self.prior = self._interleaved(prior.to(assumed).unflatten(1, by_symbol))
        self.means = self.qam.soft_symbols(self.logits.flatten(1))
        self.slopes = self._slopes(slice(None))
        of_noise = (powers * seen.noise_var[:, None])[:, None]
        strengths = squared_magnitude(self.slopes).unflatten(1, (-1, self.streams))
        steep = (strengths > STEEP_SLOPE * of_noise).flatten(1)
        self.pending = steep | (self.logits.abs().amin(-1) < detector.settled_logit)
        self.is_ring = _is_ring(detector.waveform, subcarriers)
        self.grams = window_grams(detector.waveform, seen.channel, subcarriers)

    def _interleaved(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (self.streams, -1)).transpose(1, 2).flatten(1, 2)

    def _by_stream(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (-1, self.streams)).transpose(1, 2).flatten(1, 2)

    def run(self) -> Tensor:
        width, stale = self.width, torch.zeros_like(self.pending[:, 0])
        size, streams = self.detector.waveform.num_subcarriers, self.streams
        windows = _ring_windows if self.is_ring else _windows
        for number in range(self.detector.rounds):
            starts, owner = (t.to(stale.device) for t in windows(size, width // streams, number))
            starts, owner = starts * streams, owner.repeat_interleave(streams)
            wanted = self.pending.new_zeros(len(stale), len(starts) + 1, dtype=torch.int32)
            wanted.index_add_(1, owner, self.pending.int())
            frames, which = wanted[:, :-1].nonzero().T
            self.pending &= owner == len(starts)
            if len(update := frames[stale[frames]].unique()):
                self.slopes = self.slopes.index_put((update,), self._slopes(update))
                stale[update] = False
            # Every window of a round starts from the same state, however they are split up.
            step = max(1, WINDOW_VALUES_AT_ONCE // width**2)
            parts = zip(frames.split(step), starts[which].split(step), strict=True)
            if len(frames):
                doubt = self._doubt(frames.unique())
                found = [self._solve(*part, doubt) for part in parts]
                self._adopt(frames, starts[which], *map(torch.cat, zip(*found, strict=True)))
                stale[frames] = True
        return self._by_stream(self.logits).flatten(1)

    def _slopes(self, frames: slice | Tensor) -> Tensor:
        """F^H (r - F m) for the means m."""
        waveform, (received, channel, _) = self.detector.waveform, self.seen.part(frames)
        means = self._by_stream(self.means[frames])
        if self.compiled:
            from nafdm_torch.kernels.windows import residual_slopes

            with charged_frames(waveform, channel, lambda steps: 2 * steps.link):
                return self._interleaved(residual_slopes(waveform, received, channel, means))
        system = LinearSystem(waveform, channel)
        return self._interleaved(system.adjoint(received - system.apply(means)))

    def _doubt(self, frames: Tensor) -> Tensor:
        """Each mean's distance from its decision, which stands for the symbol's variance.

        It has half a window of zeros at either end, and is only set for ``frames``.
        """
        decisions, half = self.qam.decide(self.logits[frames].flatten(1)), self.side
        distance = self.qam.to_axes(decisions - self.means[frames]).abs().sum(-1)
        doubt = self.power.new_zeros(self.means.shape).index_put((frames,), distance)
        return torch.nn.functional.pad(self.qam.half_spacing * doubt, (half, half))

    def _place(self, frames: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        symbols = starts[:, None] + torch.arange(self.width, device=starts.device)
        return frames[:, None], symbols % self.means.shape[1]

    def _solve(self, frames: Tensor, starts: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor]:
        """The windows' logits, and whether each changed a decision."""
        qam, layers, width = self.qam, self.detector.windows, self.width
        place = self._place(frames, starts)
        gram, old = self.grams(frames, starts // self.streams), self.logits[place].flatten(1)
        matched = self.slopes[place] + (gram @ self.means[place][..., None])[..., 0]
        # The symbols within half a width on either side are not known for sure.
        side = torch.arange(self.side, device=starts.device)
        beside = starts[:, None] + torch.cat([side, side + width + len(side)])
        if self.is_ring:
            beside = (beside - self.side) % self.means.shape[1] + self.side
        leak = self.power[frames] * doubt[frames[:, None], beside].sum(-1) / max(2 * self.side, 1)
        noise_var = self.assumed[frames] + layers.log_outside_scale.to(leak).exp() * leak
        prior = None if self.prior is None else self.prior[place].flatten(1)
        if self.compiled:
            from nafdm_torch.kernels.windows import solve_windows

            known = None if prior is None else qam.to_default_labels(prior)
            system = gram, matched / qam.turn, noise_var, known
            with charged(lambda _: len(gram) * ep_layers(qam, width, layers.iterations)):
                new = qam.from_default_labels(solve_windows(qam, *system, layers.kernel_settings()))
        else:
            real = real_system(gram, matched, qam.num_axes, qam.turn)
            new = layers.propagate(qam, *real, noise_var, prior)[-1].logits
        with torch.no_grad():
            before, after = qam.decide(old), qam.decide(new)
            middle = (gram @ (before + after)[..., None])[..., 0] / 2
            # Half the rise in |r - F x|^2, less what the prior gains in the same unit.
            rise = ((after - before).conj() * (middle - matched)).real.sum(-1)
            if prior is not None:
                rise -= noise_var / 2 * (prior * ((new > 0).int() - (old > 0).int())).sum(-1)
            worse = rise > 0
        return torch.where(worse[:, None], old, new), ~worse & (after != before).any(-1)

    def _adopt(self, frames: Tensor, starts: Tensor, logits: Tensor, changed: Tensor) -> None:
        width, place = self.width, self._place(frames, starts)
        self.logits = self.logits.index_put(place, logits.unflatten(1, (width, -1)))
        self.means = self.means.index_put(place, self.qam.soft_symbols(logits))
        self.pending[place[0][changed], place[1][changed]] = True


def _is_ring(waveform: Waveform, width: int) -> bool:
    """Whether the band is so full that its last subcarriers and its first interfere."""
    if waveform.chirp_rates() is None or waveform.crowding <= 1:
        return False
    return waveform.free_bins < width / 2 and waveform.num_subcarriers > width


@lru_cache(maxsize=32)
def _ring_windows(size: int, width: int, number: int) -> tuple[Tensor, Tensor]:
    """As :func:`_windows`, spread evenly round a ring."""
    count = 2 * (size // width)
    everything = torch.arange(count) * size // count
    nearest = ((torch.arange(size) - (width - 1) / 2) * count / size).round().long() % count
    owners = torch.where(nearest % 2 == number % 2, nearest // 2, count // 2)
    return everything[number % 2 :: 2], owners


@lru_cache(maxsize=32)
def _windows(size: int, width: int, number: int) -> tuple[Tensor, Tensor]:
    """The starts of the round's windows, and for each symbol the one that it is most central in.

    A symbol of another round's window has the number after the last. Windows of a round never
    overlap: a last one that would gets a round of its own.
    """
    everything = [*range(0, size - width, -(-width // 2)), size - width]
    sets = [everything[0::2], everything[1::2]]
    for starts in sets[:2]:
        if len(starts) > 1 and starts[-1] - starts[-2] < width:
            sets.append([starts.pop()])
    chosen = sets[number % len(sets)]
    centres = torch.tensor(everything) + (width - 1) / 2
    nearest = torch.bucketize(torch.arange(size), (centres[1:] + centres[:-1]) / 2)
    places = {start: place for place, start in enumerate(chosen)}
    owners = torch.tensor([places.get(start, len(chosen)) for start in everything])
    return torch.tensor(chosen, dtype=torch.long), owners[nearest]
