"""The user's code that an object is made of, and the values that it holds or reads."""

import enum
import inspect
import os
from collections.abc import Iterator, Mapping, Sequence, Set
from functools import partial
from numbers import Number
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch.description import Described, kept_arguments
from nafdm_torch.detectors.common.weights import RUNTIME_OPTIONS
from nafdm_torch.digests import digest
from nafdm_torch.stock import is_ours, is_users

PLAIN = (Number, str, bytes, range, os.PathLike, enum.Enum, torch.dtype, np.generic, type(None))
# A longer collection gets one entry, from its length and this many of its items.
MAX_ITEMS, MAX_DEPTH, MAX_TEXT = 64, 24, 40
HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
# What Python, torch and we keep in every class and module.
HOUSEKEEPING = {
    *vars(nn.Module()), "options", "_origin", "_core", "_estimating", "_abc_impl", "__dict__",
    "__weakref__", "__doc__", "__module__", "__annotations__", "__firstlineno__",
    "__static_attributes__", "__slotnames__",
}  # fmt: skip


class Ingredients:
    """All that can be reached from ``root``, by names such as ``noise.forward``.

    A library is the standard one, this package, or any that pip has installed. Its code is taken
    to stay as it is. Weights are left out, since a run records those itself.

    Attributes:
        settings: Of the objects of libraries.
        code: Each of the user's functions, and the values that those and the user's objects have.
        foreign: Whether there is any module or code here that is not this package's.
    """

    def __init__(self, root: Any) -> None:
        self.settings: dict[str, str] = {}
        self.code: dict[str, str] = {}
        self.foreign = False
        self._seen: dict[int, Any] = {}
        self._add("", root, self.settings)

    def _add(self, name: str, value: Any, table: dict[str, str]) -> None:
        if isinstance(value, nn.Parameter) or name.count(".") > MAX_DEPTH:
            return
        if (text := _text(value)) is not None:
            table[name] = text if len(text) <= MAX_TEXT else digest(text)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            if users := is_users(value):
                self.foreign, table = True, self.code
            if isinstance(value, nn.Module):
                self.foreign |= not is_ours(value)
            if isinstance(value, FunctionType) and users:
                table[name] = digest(_instructions(value.__code__))
            elif isinstance(value, FunctionType | BuiltinFunctionType | type):
                table[name] = value.__name__
            for key, part in _parts(value, users):
                self._add(f"{name}.{key}".strip("."), part, table)


def _text(value: Any) -> str | None:
    """For data, which has no parts to visit."""
    if isinstance(value, float | np.floating):
        return f"{value:.12g}"
    if isinstance(value, PLAIN):
        return str(value)
    if isinstance(value, Tensor | np.ndarray):
        return _array_text(value)
    if isinstance(value, Mapping) and not all(isinstance(key, str) for key in value):
        value = list(value.items())
    if isinstance(value, Set):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple):
        shown = value[:MAX_ITEMS]
        if all(isinstance(item, (*PLAIN, tuple)) and _text(item) is not None for item in shown):
            items = [_text(item) for item in value if isinstance(item, (*PLAIN, tuple))]
            return f"[{', '.join(map(str, items))}]"
    return None


def _array_text(array: Tensor | np.ndarray) -> str:
    """To fewer digits than two machines agree in."""
    try:
        values = array.detach().cpu() if isinstance(array, Tensor) else torch.tensor(array)
        values = values.flatten().to(torch.complex128)
    except (TypeError, ValueError, RuntimeError):
        return f"array {list(array.shape)}"
    moved = (values + torch.arange(len(values)).sin()).abs()
    return f"array {list(array.shape)} {values.abs().sum():.5g} {moved.sum():.5g}"


def _instructions(code: CodeType) -> list[Any]:
    """Without comments, line numbers and the names of local variables."""
    constants = [
        _instructions(constant) if isinstance(constant, CodeType) else _text(constant)
        for constant in code.co_consts
    ]
    return [code.co_code.hex(), code.co_names, constants]


def _names(code: CodeType) -> list[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return sorted(set(code.co_names).union(*inner))


def _parts(value: Any, users: bool) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, FunctionType):
        yield from _function_parts(value, users)
    elif isinstance(value, MethodType):
        yield from (("", value.__func__), ("self", value.__self__))
    elif isinstance(value, partial):
        yield from (("", value.func), *enumerate(value.args), *value.keywords.items())
    elif isinstance(value, staticmethod | classmethod):
        yield "", value.__func__
    elif isinstance(value, property):
        yield "", value.fget
    elif isinstance(value, type):
        if users:
            yield from _members(value)
    elif isinstance(value, Mapping | Sequence) and not isinstance(value, nn.Module):
        items = list(value.items() if isinstance(value, Mapping) else enumerate(value))
        yield from (("length", len(items)), *items[:MAX_ITEMS])
    elif not isinstance(value, ModuleType):
        yield from _object_parts(value, users)


def _function_parts(function: FunctionType, users: bool) -> Iterator[tuple[str, Any]]:
    """A library's function can close over the user's, as a decorator does."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            if name != "__class__":
                yield name, cell.cell_contents
        except ValueError:
            continue
    if users:
        yield from (("defaults", function.__defaults__), *(function.__kwdefaults__ or {}).items())
        names = _names(function.__code__)
        for name in (name for name in names if name in function.__globals__):
            yield name, (found := function.__globals__[name])
            if isinstance(found, ModuleType) and is_users(found):
                yield from ((f"{name}.{n}", vars(found)[n]) for n in names if n in vars(found))


def _members(cls: type) -> Iterator[tuple[str, Any]]:
    """The user's own; a method that is overridden may still be called, so it counts too."""
    taken: set[str] = set()
    for base in filter(is_users, cls.__mro__):
        for name, member in vars(base).items():
            if name not in HOUSEKEEPING and not name.startswith("__dataclass"):
                yield f"{base.__name__}.{name}" if name in taken else name, member
                taken.add(name)


def _object_parts(value: Any, users: bool) -> Iterator[tuple[str, Any]]:
    attributes = getattr(value, "__dict__", {})
    held = {name: part for name, part in attributes.items() if name not in HOUSEKEEPING}
    if users:
        yield from _members(type(value))
    if not users and not isinstance(value, SimpleNamespace):
        patched = {k: v for k, v in held.items() if inspect.isroutine(v) or isinstance(v, partial)}
        held = _settings(value) | patched
    yield from ((name, part) for name, part in held.items() if name not in RUNTIME_OPTIONS)
    if isinstance(value, nn.Module):
        yield from value.named_children()
        hooks = [hook for kind in HOOKS for hook in attributes[kind].values()]
        yield from ((f"hook{number}", hook) for number, hook in enumerate(hooks))


def _settings(value: Any) -> dict[str, Any]:
    """As they stand now. What our own description leaves out, such as a path, does not count."""
    kept = kept_arguments(value)
    described = value.describe() if isinstance(value, Described) else kept
    return {name: setting for name, setting in kept.items() if name in described}
