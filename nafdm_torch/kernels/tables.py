"""What the kernels need to know of a waveform, worked out once and kept."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from nafdm_torch.kernels.launch import array_of
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.fourier import ScaledToeplitz, chirp_z, phasor
from nafdm_torch.waveforms.ici import ici_power, prune_ici
from nafdm_torch.waveforms.precoded import Precoded, Spreading

DENSE, TOEPLITZ, SPARSE, MIRRORED, MIRRORED_FOURIER = range(5)
# Up to this size a mirrored product is as quick as two FFTs of twice the length.
DENSE_UP_TO = 64
ENERGY_TABLE_UP_TO = 64
TABLES_KEPT = 32

Table = TypeVar("Table")
_kept: OrderedDict[Hashable, Any] = OrderedDict()


class Mixer(NamedTuple):
    """A DFT of the entries ``places[0]`` of a vector, into ``places[1]``; or nothing, without any.

    ``values`` are those of a ``TOEPLITZ`` operator. At a power of 2 they are as long as the DFT,
    which is then taken directly, and ``places[1]`` and the left factor are in bit-reversed order.
    """

    places: np.ndarray
    values: np.ndarray


class Operator(NamedTuple):
    """A fixed matrix, of ``height`` rows and ``width`` columns.

    Attributes:
        kind: How it is stored.
        values: ``DENSE``: the matrix, its rows padded to a multiple of 4. ``SPARSE``: the entries
            kept in each row. Otherwise the left and the right diagonal factor, and for
            ``TOEPLITZ`` the bit-reversed spectrum and the twiddles.
        columns: Where the sparse entries stand.
        halves: The real matrices that a mirrored core applies to the even and the odd part of a
            vector. For ``MIRRORED_FOURIER`` the odd result is imaginary.
    """

    kind: int
    values: np.ndarray
    columns: np.ndarray
    halves: np.ndarray
    height: int
    width: int

    @classmethod
    def of(
        cls,
        kind: int,
        values: Tensor,
        dtype: torch.dtype,
        shape: Sequence[int],
        columns: Tensor | None = None,
        halves: Tensor | None = None,
    ) -> "Operator":
        places = array_of(torch.empty(0, 0) if columns is None else columns, torch.int32)
        parts = array_of(torch.empty(0, 0, 0) if halves is None else halves, dtype.to_real())
        return cls(kind, array_of(values, dtype), places, parts, *shape)


class Mixed(NamedTuple):
    """An operator between the two halves of a precoder. Kernels take it in an operator's place.

    The last three fields are that operator's.
    """

    plain: Operator
    before: Mixer
    after: Mixer
    height: int
    width: int
    values: np.ndarray


class EnergyTable(NamedTuple):
    """Gives all N energies a_u^H Q a_u from the lower triangle of Q = H_T^H W H_T.

    Entry (i, j) of Q, times ``factor[j, i]``, goes into the sum ``group[j, i]``; the energies are
    Re(sums @ basis). With chirps every diagonal of Q is one group, which saves a factor of N.
    ``weighting`` holds the real part of W, and its imaginary part unless the phases ``twist``
    on both sides remove that; transposed, and twice over on both axes.
    """

    twist: np.ndarray
    weighting: np.ndarray
    group: np.ndarray
    factor: np.ndarray
    basis: np.ndarray


def kept(build: Callable[..., Table]) -> Callable[..., Table]:
    @wraps(build)
    def lookup(waveform: Waveform, *settings: Hashable) -> Table:
        key = (build.__name__, waveform.signature(), settings)
        table = _kept.pop(key, None)
        if table is None:
            with torch.no_grad():
                table = build(waveform, *settings)
        _kept[key] = table
        if len(_kept) > TABLES_KEPT:
            _kept.popitem(last=False)
        return table

    return lookup


def is_compact(waveform: Waveform) -> bool:
    """Whether the waveform's operators are small, or applied by FFT."""
    if isinstance(waveform, Precoded) and not _is_short(waveform):
        return waveform.learnable or (waveform.is_spreading and is_compact(waveform.waveform))
    return _is_short(waveform) or _has_fast_form(waveform)


def _is_short(waveform: Waveform) -> bool:
    return max(waveform.num_subcarriers, waveform.num_samples) <= DENSE_UP_TO


@kept
def _has_fast_form(waveform: Waveform) -> bool:
    return waveform.fast_form() is not None


def dense(matrix: Tensor, dtype: torch.dtype) -> Operator:
    padded = torch.nn.functional.pad(matrix.resolve_conj(), (0, 0, 0, -len(matrix) % 4))
    return Operator.of(DENSE, padded, dtype, matrix.shape)


def toeplitz(matrix: ScaledToeplitz, dtype: torch.dtype) -> Operator:
    spectrum = matrix.spectrum().cpu()
    length = len(spectrum)
    values = spectrum.new_zeros(4, length)
    values[0, : len(matrix.left)], values[1, : len(matrix.right)] = matrix.left, matrix.right
    values[2] = spectrum[_bit_reversal(length)] / length
    values[3] = _twiddles(length)
    return Operator.of(TOEPLITZ, values, dtype, (len(matrix.left), len(matrix.right)))


def _bit_reversal(length: int) -> Tensor:
    order = torch.arange(length).reshape([2] * (length.bit_length() - 1))
    return order.permute(*reversed(range(order.ndim))).flatten()


def _twiddles(length: int) -> Tensor:
    return phasor(-torch.arange(length, dtype=torch.float64) / length)


def mixer(spreading: Spreading, adjoint: bool, dtype: torch.dtype) -> Mixer:
    """U or U^H. An inverse DFT is a DFT whose bins are read backwards."""
    (sources, right, targets), size = spreading, len(spreading.phases)
    left = torch.ones_like(right)
    if adjoint:
        back = -torch.arange(size) % size
        sources, right, left, targets = targets, left, right.conj()[back], sources[back]
    if size < 4 or size & (size - 1):
        fourier = chirp_z(size, 1.0, right.device)
        scaled = fourier._replace(left=left * fourier.left, right=right * fourier.right)
        values = toeplitz(scaled, dtype).values
    else:
        order, twiddles = _bit_reversal(size), _twiddles(size)
        values = array_of(torch.stack([left[order] / size**0.5, right, twiddles, twiddles]), dtype)
        targets = targets[order]
    return Mixer(array_of(torch.stack([sources, targets]), torch.int32), values)


def _behind_precoder(waveform: Precoded, name: str, dtype: torch.dtype) -> Any:
    """The waveform's own, between U and U^H. A^H A needs neither."""
    before, after = (mixer(waveform.spreading, adjoint, dtype) for adjoint in (False, True))
    idle = Mixer(np.empty((2, 0), np.int32), before.values)
    before = before if name in ("modulation", "ici") else idle
    after = idle if name in ("modulation", "weighting") else after
    plain = operator(waveform.waveform, name, dtype)
    return Mixed(plain, before, after, plain.height, plain.width, plain.values)


def mirrored(
    kind: int, matrix: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype
) -> Operator:
    size, half = len(right), (len(right) + 1) // 2
    core = (matrix / torch.outer(left, right))[: (len(left) + 1) // 2]
    even, odd = (core + core.flip(1))[:, :half] / 2, (core - core.flip(1))[:, :half] / 2
    # The middle entry of an odd length is its own mirror image, and would count twice.
    even[:, -1] /= 1 + size % 2
    halves = torch.stack([even.real, odd.imag if kind == MIRRORED_FOURIER else odd.real])
    padded = torch.nn.functional.pad(halves, (0, -half % 4, 0, -len(core) % 4)).permute(1, 2, 0)
    phases = pad_sequence([left.resolve_conj(), right.resolve_conj()], batch_first=True)
    return Operator.of(kind, phases, dtype, matrix.shape, halves=padded)


@kept
def operator(waveform: Waveform, name: str, dtype: torch.dtype) -> Operator:
    """``"demodulation"`` A, ``"modulation"`` A^H, ``"ici"`` C - I or ``"weighting"`` A^H A.

    ``"equalizing"`` is A times the waveform's crowding, which gives a symbol the gain 1.
    """
    size, form, crowding = waveform.num_subcarriers, waveform.fast_form(), waveform.crowding
    if name == "equalizing" and crowding == 1:
        return operator(waveform, "demodulation", dtype)
    if isinstance(waveform, Precoded) and waveform.is_spreading and not _is_short(waveform):
        return _behind_precoder(waveform, name, dtype)
    if form is None or _is_short(waveform):
        matrix = waveform.matrix()
        if name == "ici":
            matrix = crowding * matrix @ matrix.mH - torch.eye(size, device=matrix.device)
        elif name == "equalizing":
            matrix = crowding * matrix
        elif name != "demodulation":
            matrix = matrix.mH @ matrix if name == "weighting" else matrix.mH
        if form is None or 1 in matrix.shape:
            return dense(matrix, dtype)
        kind, left, right = {
            "demodulation": (MIRRORED_FOURIER, form.left, form.right),
            "equalizing": (MIRRORED_FOURIER, form.left, form.right),
            "modulation": (MIRRORED_FOURIER, form.right.conj(), form.left.conj()),
            "ici": (MIRRORED, form.left, form.left.conj()),
            "weighting": (MIRRORED, form.right.conj(), form.right),
        }[name]
        return mirrored(kind, matrix, left, right, dtype)
    off_diagonal = form.correlation.diagonals.clone()
    off_diagonal[size - 1] -= 1
    forms = {
        "demodulation": form.demodulation,
        "equalizing": form.demodulation._replace(left=crowding * form.demodulation.left),
        "modulation": form.demodulation.adjoint(),
        "ici": form.correlation._replace(diagonals=off_diagonal),
        "weighting": form.time_correlation,
    }
    return toeplitz(forms[name], dtype)


def operators(waveform: Waveform, dtype: torch.dtype, *names: str) -> list[Operator]:
    return [operator(waveform, name, dtype) for name in names]


@kept
def interference(waveform: Waveform, span: int | None, dtype: torch.dtype) -> Operator:
    """C_D - I."""
    if span is None or span == waveform.num_subcarriers - 1:
        return operator(waveform, "ici", dtype)
    pruned = prune_ici(waveform, span)
    if 2 * span > waveform.num_subcarriers:
        return dense(pruned.dense(), dtype)
    return Operator.of(SPARSE, pruned.values, dtype, [waveform.num_subcarriers] * 2, pruned.columns)


@kept
def mean_ici(waveform: Waveform) -> float:
    return ici_power(waveform).item()


@kept
def subcarriers(waveform: Waveform, dtype: torch.dtype) -> np.ndarray:
    """Row u holds subcarrier u twice over, so that a cyclic delay needs no modulo."""
    return array_of(waveform.matrix().conj().repeat(1, 2), dtype)


@kept
def energy_table(
    waveform: Waveform, weighted: bool, wanted: bool, dtype: torch.dtype
) -> EnergyTable:
    """The table for W = A^H A if ``weighted``, else for W = I; an empty one unless ``wanted``."""
    size = waveform.num_samples if wanted else 0
    matrix = waveform.matrix().cpu() if wanted else torch.zeros(0, 0, dtype=torch.complex128)
    weighting = matrix.mH @ matrix if weighted else torch.eye(size, dtype=matrix.dtype)
    # A^H A is the same behind a unitary precoder.
    plain = waveform.without_precoder() if waveform.is_stock else waveform
    form = plain.fast_form() if wanted else None
    twist = matrix.new_ones(size) if form is None else form.right.cpu()
    weighting = (weighting / torch.outer(twist.conj(), twist)).T.repeat(2, 2)
    parts = torch.stack([weighting.real, weighting.imag] if form is None else [weighting.real])
    group, factor = torch.zeros(size, size, dtype=torch.int32), matrix.new_ones(size, size)
    basis: list[Tensor] = []
    for lag in range(size):
        terms = (matrix[:, lag:] * matrix[:, : size - lag].conj()).T * (2 if lag else 1)
        ratios = terms @ terms[0].conj() / terms[0].norm().clamp_min(1e-100) ** 2
        if torch.allclose(ratios[:, None] * terms[0], terms, rtol=0, atol=1e-13):
            group.diagonal(lag).fill_(len(basis))
            factor.diagonal(lag).copy_(ratios)
            basis.append(terms[0])
        else:
            group.diagonal(lag).copy_(len(basis) + torch.arange(len(terms)))
            basis.extend(terms)
    return EnergyTable(
        array_of(twist, dtype),
        array_of(parts, dtype.to_real()),
        array_of(group),
        array_of(factor, dtype),
        array_of(torch.stack(basis) if basis else matrix, dtype),
    )
