"""An amplifier with memory, fitted to the signals that were measured at its input and output."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.description import Described
from nafdm_torch.digests import tensor_digest
from nafdm_torch.errors import InputError, MisfitWarning
from nafdm_torch.files.measurements import read_signal

LEAST_SAMPLES, MOST_SAMPLES, SAMPLES_AT_ONCE = 500, 2**17, 2**13
HELD_OUT_SHARE = 0.2
#: Each gain is a polynomial of the magnitude: its degree, and how many samples earlier that is.
TERMS = [(degree, 0) for degree in range(9)] + [(d, lag) for lag in (-2, 2) for d in (1, 2)]
#: How many samples ahead and back a model reaches. Its linear part and the rest have one each.
REACHES = ((0, 0), (2, 4), (4, 10), (8, 20), (16, 32))
# Terms of a higher degree have no memory, since few samples are large enough to show it.
DEGREE_WITH_MEMORY = 4
# Keeps the weights small at the frequencies and magnitudes that the measurement hardly has.
RIDGE = 1e-6
# A larger model must leave at most this share of a smaller one's error.
WORTH_IT = 0.98
USELESS_DB, POOR_DB = -10.0, -20.0
# A link's band may be so many times the measured one, and this share of its samples larger.
NARROWEST, WIDEST, MOST_BEYOND_PEAK = 0.6, 1.3, 0.05


class MeasuredAmplifier(Described):
    """A generalised memory polynomial, for ``Amplifier(model=...)``.

    y[n] = sum w[m, k, l] x[n - m] T_k(|x[n - m - l]|), with Chebyshev's polynomials T. The weights
    are a least-squares fit to the first four fifths of the samples, on which the memory's length is
    chosen too. It maps ``[..., samples]`` from the scale of ``inputs`` to that of ``outputs``, but
    without their whole ``delay``. A signal is taken to repeat, and is clipped at ``peak``.

    Args:
        inputs: Complex samples, or pairs of I and Q: an array, a table in text, or a .npy, .mat,
            .npz, SigMF or raw file. Those beyond the first 131,072 are not used.
        outputs: Likewise, at the same sample rate, with any delay and gain.

    Attributes:
        nmse_db: The error on the last fifth, over the output's power.
        delay: Of the outputs, in whole samples.
        gain: The best linear one, which is complex.
        peak: The largest input magnitude of the fit. An ``Amplifier`` takes it for the saturation.
        backoff_db: That of the measurement: the peak's power over the mean.
        band_share: How much of the sampled band the inputs fill.
    """

    weights: Tensor

    def __init__(self, inputs: Any, outputs: Any) -> None:
        super().__init__()
        given = read_signal("inputs", inputs, MOST_SAMPLES)
        taken = read_signal("outputs", outputs, MOST_SAMPLES)
        given, taken, self.delay = _aligned(given, taken)
        fitted = round((1 - HELD_OUT_SHARE) * len(given))
        if not np.vdot(given[:fitted], taken[:fitted]) or not taken[fitted : -REACHES[-1][1]].any():
            raise InputError("inputs or outputs is mostly silent; cut both to the burst")
        self.peak = float(abs(given[:fitted]).max())
        self.gain = complex(np.vdot(given[:fitted], taken[:fitted]) / _energy(given[:fitted]))
        self.backoff_db = 10 * math.log10(self.peak**2 * fitted / _energy(given[:fitted]))
        self.band_share = _band_share(given)
        # Beside the linear gain, which then holds wherever the measurement says nothing.
        parts = (
            torch.from_numpy(x[:fitted] / self.peak) for x in (given, taken / self.gain - given)
        )
        self._lags, weights = _fit(*parts)
        self.register_buffer("weights", torch.view_as_real(weights).float())
        # At the very end, the model would reach for samples that were not measured.
        held = slice(fitted, len(given) - REACHES[-1][0] - 2)
        error = self(torch.from_numpy(given)).numpy()[held] - taken[held]
        self.nmse_db = 10 * math.log10(max(_energy(error) / _energy(taken[held]), 1e-30))
        pair = {"inputs": given, "outputs": taken}
        # The numbers count, and not the files' names. Nor does the rounding of the fit.
        self.options = {"content": tensor_digest({k: torch.tensor(v) for k, v in pair.items()})}
        if self.nmse_db > POOR_DB:
            problem = (
                f"the outputs follow the inputs only to an NMSE of {self.nmse_db:.1f} dB; check "
                "that both are the same burst at the same sample rate, with no carrier offset "
                "between them, and that I and Q are not exchanged"
            )
            if self.nmse_db > USELESS_DB:
                raise InputError(problem)
            warnings.warn(problem, MisfitWarning, stacklevel=2)

    def forward(self, samples: Tensor) -> Tensor:
        samples = torch.as_tensor(samples)
        clipped, terms = _terms(samples / self.peak)
        weights = self.weights.to(terms)
        output = clipped
        for lag, row in zip(self._lags, weights, strict=True):
            output = output + (clipped * torch.view_as_complex(terms @ row)).roll(lag, -1)
        return self.peak * self.gain * output

    def check_use(self, backoff_db: float, band_share: float) -> None:
        """Warn of a link that asks for what was not measured."""
        doubts = []
        if (beyond := math.exp(-(10 ** (backoff_db / 10)))) > MOST_BEYOND_PEAK:
            doubts.append(
                f"at amplifier.backoff_db={backoff_db:g}, about {100 * beyond:.0f} % of the "
                "samples are larger than any that was measured, and are clipped; the measurement "
                f"had amplifier.backoff_db={self.backoff_db:.1f}"
            )
        ratio = band_share / self.band_share
        if len(self._lags) > 1 and not NARROWEST < ratio < WIDEST:
            doubts.append(
                f"the measured signal fills {100 * self.band_share:.0f} % of its sampled band and "
                f"the link's {100 * band_share:.0f} %, so the link has {ratio:.2g} times the "
                "bandwidth that was measured; set amplifier.oversampling to the files' samples a "
                "symbol"
            )
        for doubt in doubts:
            warnings.warn(doubt, MisfitWarning, stacklevel=3)


def _energy(signal: np.ndarray) -> float:
    return float(np.vdot(signal, signal).real)


def _aligned(given: np.ndarray, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The stretch that both have, and the delay at which they agree best."""
    from scipy.signal import correlate

    match = correlate(taken - taken.mean(), given - given.mean(), method="fft")
    delay = int(abs(match).argmax()) - (len(given) - 1)
    given, taken = given[max(-delay, 0) :], taken[max(delay, 0) :]
    if (count := min(len(given), len(taken))) < LEAST_SAMPLES:
        raise InputError(
            f"inputs and outputs have {count} samples in common, but a fit needs {LEAST_SAMPLES}; "
            "give longer stretches of the same burst"
        )
    return given[:count], taken[:count], delay


def _band_share(signal: np.ndarray) -> float:
    """From the lowest to the highest frequency of 99 % of the power."""
    power = np.fft.fftshift(abs(np.fft.fft(signal * np.hanning(len(signal)))) ** 2)
    low, high = np.searchsorted(power.cumsum() / power.sum(), [0.005, 0.995])
    return float(high - low + 1) / len(signal)


def _terms(signal: Tensor) -> tuple[Tensor, Tensor]:
    """The signal clipped at the magnitude 1, and the ``TERMS`` of that on a last axis."""
    magnitude = signal.abs()
    argument = 2 * magnitude.clamp_max(1) - 1
    powers = [torch.ones_like(argument), argument]
    while len(powers) <= max(TERMS)[0]:
        powers.append(2 * argument * powers[-1] - powers[-2])
    terms = torch.stack([powers[degree].roll(lag, -1) for degree, lag in TERMS], -1)
    return signal / magnitude.clamp_min(1), terms


def _fit(given: Tensor, taken: Tensor) -> tuple[list[int], Tensor]:
    """The lags and their weights ``[lags, TERMS]``, of the size that best fits the last fifth."""
    sizes = [(a, b) for n, a in enumerate(REACHES) for b in REACHES[: min(n + 1, len(REACHES) - 1)]]
    every = _columns(*sizes[-1])
    clipped, terms = _terms(given)
    lags, kinds = torch.tensor(every).T
    basis, (ahead, back) = clipped[:, None] * terms, REACHES[-1]

    def gram(times: Tensor) -> Tensor:
        """Of the columns, and of the output after them."""
        parts = times.split(SAMPLES_AT_ONCE)
        rows = (torch.cat([basis[t[:, None] - lags, kinds], taken[t, None]], 1) for t in parts)
        return sum((part.mH @ part for part in rows), torch.zeros(()))

    def solved(products: Tensor, chosen: Tensor) -> Tensor:
        ridge = RIDGE * products[every.index((0, 0))].abs()[every.index((0, 0))]
        square = products[chosen][:, chosen] + ridge * torch.eye(len(chosen))
        weights = products.new_zeros(len(products))
        weights[chosen], weights[-1] = torch.linalg.solve(square, products[chosen, -1]), -1
        return weights

    times = torch.arange(back + 2, len(given) - ahead - 2)
    first, second = map(gram, times.tensor_split([round((1 - HELD_OUT_SHARE) * len(times))]))
    best, least = torch.tensor([every.index((0, 0))]), math.inf
    for columns in sorted((_columns(*size) for size in sizes), key=len):
        chosen = torch.tensor([every.index(column) for column in columns])
        weights = solved(first, chosen)
        if (error := torch.vdot(weights, second @ weights).real.item()) < WORTH_IT * least:
            best, least = chosen, error
    used, rows = lags[best].unique(return_inverse=True)
    table = taken.new_zeros(len(used), len(TERMS))
    table[rows, kinds[best]] = solved(first + second, best)[best]
    return used.tolist(), table


def _columns(linear: tuple[int, int], other: tuple[int, int]) -> list[tuple[int, int]]:
    """The lag and the place in ``TERMS`` of each weight of a model with these reaches."""
    columns = []
    for place, (degree, lag) in enumerate(TERMS):
        ahead, back = linear if not degree else other if degree <= DEGREE_WITH_MEMORY else (0, 0)
        columns += [(own, place) for own in range(-ahead, back + 1) if back or not lag]
    return columns
