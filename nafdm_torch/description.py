"""Modules that can say how they were built, so that a file can rebuild or recognise them."""

import importlib
import inspect
import os
import reprlib
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

from torch import nn
from torch.nn.utils.parametrize import type_before_parametrizations

from nafdm_torch.digests import digest
from nafdm_torch.errors import InputError
from nafdm_torch.stock import is_ours

# How a difference names an option that one description leaves out.
ABSENT = "default"

_brief = reprlib.Repr()
_brief.maxlist, _brief.maxstring = 12, 200


class Described(nn.Module):
    """An ``nn.Module`` that remembers its constructor's arguments, other than modules."""

    options: dict[str, Any]
    #: Options that a release lacked, each with the value that stands for that release's behaviour.
    #: A description leaves them out at that value, so that a stored run is still the same run.
    later_options: ClassVar[Mapping[str, Any]] = {}

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        module = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        given = dict(zip(names, args, strict=False)) | kwargs
        defaults = {
            name: parameter.default
            for name, parameter in accepted_options(cls).items()
            if parameter.default is not parameter.empty
        }
        module.__dict__["options"] = {
            name: value
            for name, value in (defaults | given).items()
            if not isinstance(value, nn.Module)
        }
        return module

    def describe(self) -> dict[str, Any]:
        """The class and its options, as plain data."""
        return briefly(self)

    def extra_repr(self) -> str:
        """A nested description is left out, since the module that it is of shows itself."""
        shown = ((k, v) for k, v in self.describe().items() if k != "class")
        return ", ".join(f"{k}={_brief.repr(v)}" for k, v in shown if not isinstance(v, Mapping))


def accepted_options(target: Any) -> dict[str, inspect.Parameter]:
    """The named arguments of a function or class, following ``**options`` to base classes."""
    functions = [target]
    if inspect.isclass(target):
        functions = [vars(base)["__init__"] for base in target.__mro__ if "__init__" in vars(base)]
    found: dict[str, inspect.Parameter] = {}
    for function in functions:
        parameters = inspect.signature(function).parameters.values()
        for parameter in parameters:
            named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
            if named and parameter.name != "self":
                found.setdefault(parameter.name, parameter)
        if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found


def describe(module: nn.Module) -> dict[str, Any]:
    """Class path and options of any module. Built-in classes go by their public names."""
    cls = type_before_parametrizations(module)
    path = f"{'nafdm_torch' if is_ours(cls) else cls.__module__}.{cls.__qualname__}"
    options = getattr(module, "options", None)
    options = options if isinstance(options, Mapping) else kept_arguments(module)
    return {"class": path, **plain(options)}


def briefly(module: nn.Module) -> dict[str, Any]:
    """:func:`describe`, without the ``later_options`` that have their former values."""
    later = getattr(module, "later_options", {})
    return {
        k: value for k, value in describe(module).items() if k not in later or value != later[k]
    }


def kept_arguments(module: object) -> dict[str, Any]:
    """The constructor's plain arguments that an object keeps under their own names."""
    held = getattr(module, "__dict__", {})
    names = accepted_options(type(module))
    return {name: held[name] for name in names if _is_plain(held.get(name))}


def _is_plain(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(item, str | int | float) for item in items)


def describe_callable(function: Any) -> dict[str, Any]:
    """The name of a function or of a callable object, with the plain arguments bound to it."""
    if isinstance(function, partial):
        bound = {name: value for name, value in function.keywords.items() if _is_plain(value)}
        return describe_callable(function.func) | plain(bound)
    if inspect.isroutine(function):
        return {"class": function.__name__}
    return {"class": type(function).__name__, **plain(kept_arguments(function))}


def layout_digest(module: nn.Module) -> str:
    """Tells apart networks of one class that differ in their layers, or in a layer's settings."""
    layers = [
        (name, type(layer).__name__, kept_arguments(layer))
        for name, layer in module.named_modules()
    ]
    return digest(plain(layers))


def plain(value: Any) -> Any:
    """``value`` in the types that JSON and ``weights_only`` loading both carry."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def locate(path: str) -> Any:
    """The class or function at a dotted path."""
    module, _, name = str(path).rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot import {path} ({error}); put its folder on PYTHONPATH or pass --config-dir"
        ) from error


def differences(before: Any, now: Any, key: str = "") -> list[str]:
    """Where two descriptions differ, each as ``waveform.alpha=0.85 (now 0.9)``."""
    if isinstance(before, Mapping) and isinstance(now, Mapping):
        same_class = before.get("class") == now.get("class")
        names = list({**before, **now}) if same_class else ["class"]
        return [
            line
            for name in names
            for line in differences(
                before.get(name, ABSENT), now.get(name, ABSENT), f"{key}.{name}".lstrip(".")
            )
        ]
    same = before == now or all(value is None or value is ABSENT for value in (before, now))
    return [] if same else [f"{key}={before} (now {now})"]


def rebuild(description: dict[str, Any], base: type, *args: Any) -> Any:
    """The object that ``describe`` gave this description of, if its class derives from ``base``."""
    options = dict(description)
    cls = locate(options.pop("class"))
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise InputError(f"{description['class']} is not a {base.__name__}")
    return cls(*args, **options)


def without_keys(tree: Any, names: Collection[str]) -> Any:
    """A description without these keys, at any depth."""
    if not isinstance(tree, Mapping):
        return tree
    return {key: without_keys(value, names) for key, value in tree.items() if key not in names}
