"""The real multiplications in each of torch's operations, by the textbook algorithm.

A division or a function such as exp counts as one. Sums, comparisons and copies are free.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

TORCHS_OWN = ("aten", "prim", "profiler")
FREE = frozenset(
    """
    add sub rsub neg sum cumsum sign sgn round floor ceil trunc frac clamp clamp_min clamp_max relu
    hardtanh threshold maximum minimum max min amax amin aminmax where masked_fill masked_select
    sort topk median nanmedian cummax cummin nan_to_num copysign conj_physical _conj_physical
    complex clone copy _to_copy _unsafe_view lift_fresh_copy cat stack roll flip repeat
    repeat_interleave tril triu diag_embed trace unsafe_split unsafe_split_with_sizes index
    index_select index_put _index_put_impl index_add index_copy index_fill gather take scatter
    scatter_add masked_scatter embedding constant_pad_nd im2col col2im pixel_shuffle fill zero
    zeros ones full empty eye arange linspace scalar_tensor empty_strided zeros_like ones_like
    full_like empty_like new_zeros new_ones new_full new_empty new_empty_strided rand randn
    rand_like randn_like normal uniform bernoulli exponential resize set _unique2 unique_dim
    _linalg_check_errors _local_scalar_dense _assert_async
    """.split()  # noqa: SIM905
)
FREE_FAMILIES = ("max_pool", "adaptive_max_pool", "reflection_pad", "replication_pad")
#: Multiplications for each real number that goes in.
PER_INPUT = {
    "_softmax": 2, "_safe_softmax": 2, "_log_softmax": 1, "logsumexp": 1, "logcumsumexp": 1,
    "log_sigmoid_forward": 2, "linalg_vector_norm": 1, "var": 1, "std": 1, "var_mean": 1,
    "std_mean": 1, "prod": 1, "cumprod": 1, "glu": 1, "native_layer_norm": 3,
    "native_group_norm": 3, "native_batch_norm": 1, "_native_batch_norm_legit_no_training": 1,
    "_fused_rms_norm": 3, "_prelu_kernel": 1, "native_dropout": 1, "polar": 4,
}  # fmt: skip
#: Multiplications for each real number that comes out, by the start of the name.
PER_OUTPUT = {
    "mean": 1, "avg_pool": 1, "_adaptive_avg_pool": 1, "upsample_nearest": 0, "upsample_linear": 2,
    "upsample_bilinear": 4, "hardswish": 2, "leaky_relu": 1, "softplus": 2, "elu": 1, "gelu": 2,
    "silu": 2, "mish": 3,
}  # fmt: skip
#: Products for a matrix of order n, over n^3. The last three iterate, so theirs are typical.
CUBES = {
    "linalg_inv_ex": 1, "linalg_cholesky_ex": 1 / 6, "cholesky_inverse": 1 / 3,
    "linalg_lu_factor_ex": 1 / 3, "_linalg_det": 1 / 3, "_linalg_slogdet": 1 / 3,
    "linalg_qr": 4 / 3, "_linalg_eigh": 4.5, "_linalg_svd": 10.5, "linalg_pinv": 11.5,
}  # fmt: skip


def multiplications(operation: Any, arguments: Sequence[Any], answer: Any) -> float | None:
    """Of one call of an ATen operation; None if that is not known."""
    rule = _rule(operation)
    result = answer[0] if isinstance(answer, tuple | list) and answer else answer
    numbers = isinstance(result, Tensor) and (result.is_floating_point() or result.is_complex())
    if operation.namespace in TORCHS_OWN and not numbers:
        return 0
    return None if rule is None else rule(result, *arguments)


@cache
def _rule(operation: Any) -> Callable[..., float] | None:
    """It takes the operation's result, and then its arguments."""
    name = operation.overloadpacket.__name__.removesuffix("_")
    if operation.namespace not in TORCHS_OWN:
        return None
    view = operation.is_view or torch.Tag.inplace_view in operation.tags
    if view or name in FREE or name.startswith(FREE_FAMILIES):
        return lambda *_: 0
    if name in PER_INPUT:
        return lambda _, given, *rest: PER_INPUT[name] * _reals(given)
    if name in CUBES:
        return lambda _, a, *rest: CUBES[name] * a.numel() * min(a.shape[-2:]) * _product(a, a)
    if name in RULES:
        return RULES[name]
    each = next((count for start, count in PER_OUTPUT.items() if name.startswith(start)), None)
    if each is None and torch.Tag.pointwise not in operation.tags:
        return None
    return lambda result, *_: (1 if each is None else each) * _reals(result)


def _reals(tensor: Tensor) -> int:
    return tensor.numel() * (1 + tensor.is_complex())


def _product(first: Any, second: Any) -> int:
    """1 for two real factors, 2 if one is complex, and 4 if both are."""
    factors = (
        f.is_complex() if isinstance(f, Tensor) else type(f) is complex for f in (first, second)
    )
    return 2 ** sum(factors)


def _matmul(result: Tensor, left: Tensor, right: Tensor) -> float:
    return result.numel() * left.shape[-1] * _product(left, right)


def _convolution(result: Tensor, given: Tensor, weight: Tensor, *settings: Any) -> float:
    transposed = settings[4]
    return (given if transposed else result).numel() * weight[0].numel() * _product(given, weight)


def _fft(result: Tensor, given: Tensor, dims: Sequence[int], *_: Any) -> float:
    """(n / 2) log2 n complex products, and half of that if one side is real."""
    whole = result if given.is_complex() else given
    length = math.prod(whole.shape[dim] for dim in dims)
    return _reals(whole) * math.log2(length)


def _solve(result: Tensor, matrix: Tensor, factoring: float, sweeps: float) -> float:
    products = factoring * matrix.numel() + sweeps / 2 * result.numel()
    return products * matrix.shape[-1] * _product(matrix, result)


def _attention(result: Tensor, query: Tensor, key: Tensor, *_: Any) -> float:
    return key.shape[-2] * (query.numel() + result.numel() + 2 * query[..., 0].numel())


def _lstm(result: Tensor, given: Tensor, weights: Tensor, feedback: Tensor, *_: Any) -> float:
    return given[..., 0].numel() * (weights.numel() + feedback.numel()) + 8 * result.numel()


RULES: dict[str, Callable[..., float]] = {
    "mul": lambda result, a, b: result.numel() * _product(a, b),
    "div": lambda result, a, b: result.numel() * (_product(a, b) + 4 * (_product(b, 1) > 1)),
    "addcmul": lambda result, _, a, b: result.numel() * _product(a, b),
    "abs": lambda result, given: 3 * result.numel() * given.is_complex(),
    "pow": lambda result, base, _: result.numel() * _product(base, base),
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), _matmul),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), lambda out, _, a, b: _matmul(out, a, b)),
    "convolution": _convolution,
    **dict.fromkeys(("_fft_c2c", "_fft_r2c", "_fft_c2r"), _fft),
    "_linalg_solve_ex": lambda result, matrix, *_: _solve(result, matrix, 1 / 3, 2),
    "linalg_lu_solve": lambda result, factors, *_: _solve(result, factors, 0, 2),
    "cholesky_solve": lambda result, _, factor, *rest: _solve(result, factor, 0, 2),
    "linalg_solve_triangular": lambda result, matrix, *_: _solve(result, matrix, 0, 1),
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "_scaled_dot_product_flash_attention": _attention,
    "_scaled_dot_product_efficient_attention": _attention,
    "mkldnn_rnn_layer": _lstm,
}
