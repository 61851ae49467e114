"""The interface of a channel estimator, and calling any ``nn.Module`` as one."""

import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nafdm_torch.description import Described, rebuild
from nafdm_torch.detectors.common.precision import Precision, weights_precision
from nafdm_torch.detectors.common.weights import StoredDetector
from nafdm_torch.errors import InputError
from nafdm_torch.receivers.basis import TapBasis
from nafdm_torch.receivers.evidence import Evidence
from nafdm_torch.receivers.unknowns import Rows
from nafdm_torch.stock import is_ours

BY_POSITION = ("evidence", "basis", "powers", "state")
BY_NAME = (*BY_POSITION, "received", "noise_var", "delayed")


class ChannelEstimate(NamedTuple):
    """
    Attributes:
        coefficients: In the basis, ``[B, L, Q]``.
        error: The expected sum of their squared errors, ``[B]``.
        state: Whatever the estimator wants back for the next estimate of these frames.
    """

    coefficients: Tensor
    error: Tensor
    state: Any = None


class ChannelEstimator(Described):
    """Base class, which remembers the constructor's arguments. A subclass writes :meth:`forward`.

    B counts every receive antenna of every frame, and L the taps of all streams.
    """

    def forward(
        self, evidence: Evidence, basis: TapBasis, powers: Tensor, state: Any = None
    ) -> ChannelEstimate:
        """Estimate a flat batch, in which each row has been brought to the power 1.

        A subclass may leave arguments out. It may also name ``received`` for the samples
        ``[B, N]``, ``noise_var`` ``[B]``, and ``delayed`` ``[B, L, N]`` for what each tap
        multiplies, as far as that is known.

        Args:
            evidence: What the frames say.
            basis: In which the channel is described.
            powers: What each tap of each frame is expected to have, ``[B, L]``.
            state: From the last estimate of the same frames, if there was one.
        """
        raise NotImplementedError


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

    def __call__(
        self,
        evidence: Evidence,
        basis: TapBasis,
        powers: Tensor,
        state: Any,
        rows: Rows,
        sent: Tensor,
    ) -> ChannelEstimate:
        """``sent`` is for each frame, or one for all."""
        if is_ours(self.module):
            return self.module(evidence, basis, powers, state)
        batch, (taps, count) = len(powers), basis.shape
        double = torch.complex128

        def call(dtype: torch.dtype | None) -> Any:
            """In that precision. With None, all but the powers are in double."""
            wanted = dtype or double
            inputs = {
                "evidence": Evidence(*(part.to(wanted) for part in evidence)),
                "basis": basis,
                "powers": powers if dtype is None else powers.to(dtype.to_real()),
                "state": state,
                "received": rows.received.to(wanted, copy=True),
                "noise_var": rows.noise_var.to(wanted.to_real(), copy=True),
            }
            if "delayed" in self._in_order + self._keywords:
                delayed = basis.delayed(sent.to(wanted))
                inputs["delayed"] = delayed.repeat_interleave(batch // len(sent), 0)
            named = {name: inputs[name] for name in self._keywords}
            return self.module(*(inputs[name] for name in self._in_order), **named)

        try:
            dtype = self._precision.usable(self.module, double, lambda: call(None))
            is_single = weights_precision(self.module) != double
            answer = call(None if dtype == double and is_single else dtype)
        except (InputError, torch.OutOfMemoryError):
            raise
        except (RuntimeError, ValueError, TypeError, AttributeError, IndexError) as error:
            order = taps * count
            raise InputError(
                f"the estimator {self.name} failed: {error}. Here evidence.gram is "
                f"{[batch, order, order]} and evidence.matched {[batch, order]}, both complex, for "
                f"{taps} taps of {count} coefficients. The samples {[batch, basis.size]} come in "
                "the argument received, if forward has one"
            ) from error
        return _checked(answer, self.name, [batch, taps, count])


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

    def is_shaped(value: Any, wanted: list[int]) -> bool:
        return isinstance(value, Tensor) and list(value.shape) == wanted

    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise refusal(
            "one tensor" if isinstance(answer, Tensor) else kind(answer),
            f"return ChannelEstimate(coefficients, error), with the shapes {shape} and {shape[:1]}",
        )
    coefficients, error, _ = found = ChannelEstimate(*answer)
    if not (is_shaped(coefficients, shape) and coefficients.is_complex()):
        raise refusal(
            f"{kind(coefficients)} as its coefficients",
            f"they must be complex and {shape}, which is [B, *basis.shape]",
        )
    if not (is_shaped(error, shape[:1]) and error.is_floating_point()):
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
