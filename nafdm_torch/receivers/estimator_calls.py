"""Calling any ``nn.Module`` as a channel estimator, and checking its answer."""

import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nafdm_torch.description import rebuild
from nafdm_torch.detectors.common.precision import Precision, weights_precision
from nafdm_torch.detectors.common.weights import StoredDetector
from nafdm_torch.errors import InputError
from nafdm_torch.receivers.basis import TapBasis
from nafdm_torch.receivers.estimator import ChannelEstimate, ChannelEstimator
from nafdm_torch.receivers.evidence import Evidence
from nafdm_torch.stock import is_ours

BY_POSITION = ("evidence", "basis", "powers", "state")
BY_NAME = (*BY_POSITION, "received", "noise_var", "delayed")


class Inputs(NamedTuple):
    """All that an estimator can ask for. ``sent`` is for each frame, or one for all."""

    evidence: Evidence
    basis: TapBasis
    powers: Tensor
    state: Any
    received: Tensor
    noise_var: Tensor
    sent: Tensor

    def named(self, name: str, dtype: torch.dtype | None) -> Any:
        """In the precision of ``dtype``. With None, all but the powers are in double."""
        wanted = dtype or torch.complex128
        match name:
            case "evidence":
                return Evidence(*(part.to(wanted) for part in self.evidence))
            case "powers":
                return self.powers if dtype is None else self.powers.to(dtype.to_real())
            case "received":
                return self.received.to(wanted, copy=True)
            case "noise_var":
                return self.noise_var.to(wanted.to_real(), copy=True)
            case "delayed":
                each = len(self.received) // len(self.sent)
                return self.basis.delayed(self.sent.to(wanted)).repeat_interleave(each, 0)
        return getattr(self, name)


class EstimatorAdapter:
    """Any module as an estimator, examined once."""

    def __init__(self, module: Any) -> None:
        if not isinstance(module, nn.Module):
            way = "; build it first" if inspect.isclass(module) else ""
            raise InputError(f"estimator={module!r} must be sparse, threshold or an nn.Module{way}")
        self.module, self.name, self._precision = module, type(module).__name__, Precision()
        if type(module).forward in (nn.Module.forward, ChannelEstimator.forward):
            raise InputError(
                f"the estimator {self.name} has no forward; write "
                "forward(self, evidence, basis, powers, state)"
            )
        self._in_order, self._keywords = _arguments(module)

    def __call__(self, given: Inputs) -> ChannelEstimate:
        if is_ours(self.module):
            return self.module(*given[: len(BY_POSITION)])
        (taps, count), rows, double = given.basis.shape, len(given.powers), torch.complex128
        try:
            dtype = self._precision.usable(self.module, double, lambda: self._call(given, None))
            is_single = weights_precision(self.module) != double
            answer = self._call(given, None if dtype == double and is_single else dtype)
        except (InputError, torch.OutOfMemoryError):
            raise
        except (RuntimeError, ValueError, TypeError, AttributeError, IndexError) as error:
            raise InputError(
                f"the estimator {self.name} failed: {error}. Here evidence.gram is "
                f"{[rows, taps * count, taps * count]} and evidence.matched {[rows, taps * count]}"
                f", both complex, for {taps} taps of {count} coefficients. The samples "
                f"{[rows, given.basis.size]} come in the argument received, if forward has one"
            ) from error
        return _checked(answer, self.name, [rows, taps, count])

    def _call(self, given: Inputs, dtype: torch.dtype | None) -> Any:
        named = {name: given.named(name, dtype) for name in self._keywords}
        return self.module(*(given.named(name, dtype) for name in self._in_order), **named)


def stored_estimator(stored: StoredDetector) -> nn.Module:
    """That of a receiver's weights file, without its weights."""
    described = stored.detector["estimator"]
    try:
        return rebuild(described, nn.Module)
    except TypeError as error:
        raise InputError(
            f"{described['class']} cannot be built from {stored.path}: {error}; derive it from "
            "ChannelEstimator and give it plain arguments, or build the receiver yourself and call "
            "load_weights(receiver, path)"
        ) from None


def trained_estimator(stored: StoredDetector, given: Any = None) -> Any:
    """The file's estimator, or else the module ``given``, with the file's weights for it.

    If the file holds none, or ``given`` is a name, this is ``given``.
    """
    start = "estimator."
    state = {k.removeprefix(start): v for k, v in stored.state.items() if k.startswith(start)}
    if not state or isinstance(given, str):
        return given
    estimator = stored_estimator(stored) if given is None else given
    replace(stored, state=state).load_into(estimator)
    return estimator


def _arguments(estimator: nn.Module) -> tuple[list[str], list[str]]:
    """The inputs that ``forward`` takes by position, and those that it takes by keyword."""
    forward = getattr(estimator, "_orig_mod", estimator).forward
    in_order: list[str] = []
    keywords: list[str] = []
    for place, (name, argument) in enumerate(inspect.signature(forward).parameters.items()):
        ordered = argument.kind != argument.KEYWORD_ONLY and place == len(in_order)
        if argument.kind == argument.VAR_POSITIONAL:
            in_order += BY_POSITION[place:]
        elif argument.kind == argument.VAR_KEYWORD:
            continue
        elif name in BY_NAME:
            (in_order if ordered else keywords).append(name)
        elif ordered and place < len(BY_POSITION) and in_order == [*BY_POSITION[:place]]:
            in_order.append(BY_POSITION[place])
        elif argument.default is argument.empty:
            raise InputError(
                f"the estimator {type(estimator).__name__} wants the argument {name}; forward can "
                f"take {', '.join(BY_NAME)}"
            )
    return in_order, keywords


def _checked(answer: Any, name: str, shape: list[int]) -> ChannelEstimate:
    def refusal(found: str, way: str) -> InputError:
        return InputError(f"the estimator {name} returned {found}; {way}")

    def kind(value: Any) -> str:
        if isinstance(value, Tensor):
            return f"{value.dtype} of the shape {list(value.shape)}"
        return f"a {type(value).__name__}"

    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise refusal(
            "one tensor" if isinstance(answer, Tensor) else kind(answer),
            f"return ChannelEstimate(coefficients, error), with the shapes {shape} and {shape[:1]}",
        )
    coefficients, error, _ = found = ChannelEstimate(*answer)
    if not _is(coefficients, shape) or not coefficients.is_complex():
        raise refusal(
            f"{kind(coefficients)} as its coefficients",
            f"they must be complex and {shape}, which is [B, *basis.shape]",
        )
    if not _is(error, shape[:1]) or not error.is_floating_point():
        raise refusal(
            f"{kind(error)} as its error",
            f"that must be real and {shape[:1]}: the expected sum of each row's squared errors",
        )
    for part, values in (("coefficients", coefficients), ("error", error)):
        if not values.isfinite().all():
            way = "check its divisions and inverses, and in training lower optimizer.lr"
            raise refusal(f"NaN or infinite values in its {part}", way)
    if (error < 0).any():
        way = "that is a variance, so pass a network's output through softplus or exp"
        raise refusal(f"a negative error ({error.min().item():.3g})", way)
    return found


def _is(value: Any, shape: list[int]) -> bool:
    return isinstance(value, Tensor) and list(value.shape) == shape
