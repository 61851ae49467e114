"""Whose code a part is made of, and so whether a faster form may stand in for it.

A kernel or a closed form is a second implementation. It is right only for the code that it was
written from, so for code that it does not know, the answer is no.
"""

import inspect
import sysconfig
from collections.abc import Collection, Iterable
from types import FunctionType, ModuleType
from typing import Any

from torch import Tensor

from nafdm_torch.transforms import needs_derivatives


def is_ours(thing: Any) -> bool:
    """Of a class, an object, or a class's dotted name. A user's subclass is not."""
    return (thing if isinstance(thing, str) else thing.__module__).startswith("nafdm_torch.")


def may_stand_in(part: Any, definition: Collection[str], *shortcuts: str) -> bool:
    """Whether a shortcut still does what the methods in ``definition`` do.

    That is so if one of the ``shortcuts`` was written with the last change to those methods, or
    after it. Without any, the shortcut lies outside the part, and the methods must be ours.
    ``part`` is an object, whose own attributes count as the last change, or a class.
    """
    names, cls = {*definition, *shortcuts}, part if isinstance(part, type) else type(part)
    for holder in (part, *cls.__mro__):
        if held := names & vars(holder).keys():
            ours = isinstance(holder, type) and is_ours(holder)
            return not held.isdisjoint(shortcuts) if shortcuts else ours
    return True


def kernel_may_run(backend: str, parts: Iterable[Any], *inputs: Tensor | None) -> bool:
    """Whether each part ``suits_kernels``, and the work is on the CPU and needs no derivative."""
    return (
        backend != "torch"
        and all(tensor is None or tensor.is_cpu for tensor in inputs)
        and not needs_derivatives(*inputs)
        and all(part.suits_kernels() for part in parts)
    )


def is_users(value: Any) -> bool:
    """Whether it comes from a user's file: not from Python, this package, or one that pip put."""
    if isinstance(value, FunctionType):
        return is_users_file(value.__globals__.get("__name__"), value.__code__.co_filename)
    if isinstance(value, ModuleType):
        return hasattr(value, "__file__") and is_users_file(value.__name__, value.__file__)
    cls = value if isinstance(value, type) else type(value)
    home = inspect.getmodule(cls)
    # A notebook and exec() have no file.
    return home is None or home.__name__ == "__main__" or is_users(home) or _was_executed(cls)


def _was_executed(cls: type) -> bool:
    methods = (member for member in vars(cls).values() if isinstance(member, FunctionType))
    return cls.__module__ == "builtins" and any(methods)


def is_users_file(module: str | None, path: str | None) -> bool:
    if (module or "").partition(".")[0] in ("nafdm_torch", "torch"):
        return False
    path = path or ""
    standard = path.startswith((sysconfig.get_path("stdlib"), "<frozen "))
    return not standard and "site-packages" not in path and "dist-packages" not in path
