"""Building the class that a section names, through Hydra and with its keys checked."""

import inspect
from collections.abc import Mapping
from typing import Any

import hydra
from hydra.errors import InstantiationException

from nafdm_torch.checks import check_keys
from nafdm_torch.description import accepted_options, locate
from nafdm_torch.errors import InputError, section


def has_target(node: Any) -> bool:
    return isinstance(node, Mapping) and "_target_" in node


def class_of(node: Any, name: str) -> Any:
    """The class or function that a section names, or None."""
    if not has_target(node):
        raise InputError(f"{name} needs a _target_, the class to build")
    return None if node["_target_"] is None else locate(node["_target_"])


def target_of(
    node: Any, name: str, positional: int = 0, extra: tuple[str, ...] = ()
) -> tuple[Any, dict[str, Any]]:
    """The class that a section names, and its options with their keys checked."""
    target = class_of(node, name)
    options = {key: value for key, value in node.items() if key not in ("_target_", *extra)}
    if target is None:
        check_keys(options, (), name)
        return None, options
    known = list(accepted_options(target))[positional:]
    if inspect.isfunction(target) and inspect.isclass(made := target.__annotations__.get("return")):
        known += accepted_options(made)
    check_keys(options, [*known, *extra], name)
    return target, options


def build(node: Any, name: str, *arguments: Any) -> Any:
    target, options = target_of(node, name, len(arguments))
    return None if target is None else instantiate(name, target, *arguments, **options)


def build_partial(node: Any, name: str, positional: int, extra: tuple[str, ...] = ()) -> Any:
    """The class or function with its options bound, for the library to call."""
    target, options = target_of(node, name, positional, (*extra, "_partial_"))
    return instantiate(name, target, _partial_=True, **options)


def instantiate(key: str, target: Any, /, *arguments: Any, **options: Any) -> Any:
    """Through Hydra, so that an option may have a ``_target_`` of its own."""
    with section(key):
        try:
            return hydra.utils.instantiate(
                {"_target_": target}, *arguments, _convert_="all", **options
            )
        except InstantiationException as error:
            cause = error.__cause__ or error
            raise (
                cause if isinstance(cause, InputError | OSError) else InputError(f"{key}: {cause}")
            ) from None
