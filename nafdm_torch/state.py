"""Running a module, and leaving it as it was found."""

import copy
import random
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from nafdm_torch.stock import is_ours, is_users
from nafdm_torch.streams import lending_global_generators

Module = TypeVar("Module", bound=nn.Module)


class Snapshot:
    """What foreign code holds: weights, buffers, attributes, and what is in those.

    Our own modules keep nothing from call to call but tables, so only their weights are taken.

    Args:
        root: A module, or any other object.
        generators: Also take the state of its own random generators.
    """

    def __init__(self, root: Any, generators: bool = True) -> None:
        self._steps: list[Callable[[], Any]] = []
        self._generators, seen = generators, set[int]()
        ours = isinstance(root, nn.Module) and all(map(is_ours, root.modules()))
        pending = [] if ours else [root]
        while pending:
            if id(held := pending.pop()) not in seen:
                seen.add(id(held))
                pending += self._take(held)

    def restore(self) -> None:
        """In place, so that optimisers and other holders of the same objects follow."""
        for step in self._steps:
            step()

    def _take(self, held: Any) -> list[Any]:
        """Note how to put back one object, and give the objects that it holds."""
        note = self._steps.append
        match held:
            case None | str() | int() | float() | type() | FunctionType() | ModuleType():
                pass
            case Tensor() if not is_lazy(held) and held.is_leaf and held.layout == torch.strided:
                note(partial(_put_back, held, held.detach().clone(), held.grad))
            case np.ndarray() if held.flags.writeable:
                note(partial(np.copyto, held, held.copy()))
            case list() | deque() | dict() | set() | tuple():
                if not isinstance(held, tuple):
                    note(partial(_refill, held, held.copy()))
                return list(held.values() if isinstance(held, dict) else held)
            case nn.Module() if is_ours(held) or getattr(held, "cls_to_become", None):
                # A lazy layer keeps the sizes that its first call gives it.
                return [*held.children(), *held.parameters(recurse=False)]
            case torch.Generator() | np.random.RandomState() if self._generators:
                note(partial(held.set_state, held.get_state()))  # type: ignore[arg-type]
            case np.random.Generator() if self._generators:
                note(partial(setattr, held.bit_generator, "state", held.bit_generator.state))
            case random.Random() if self._generators and type(held) is random.Random:
                note(partial(held.setstate, held.getstate()))
            case _ if isinstance(held, _OPEN) or is_users(held):
                return [getattr(held, "__dict__", None)]
        return []


# The objects of libraries that are safe to put back. A logger or a file is not.
_OPEN = nn.Module, SimpleNamespace, torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler


def _put_back(tensor: Tensor, saved: Tensor, gradient: Tensor | None) -> None:
    if not torch.equal(tensor, saved):
        tensor.data = tensor.data.copy_(saved) if tensor.shape == saved.shape else saved.clone()
    if tensor.grad is not gradient:
        tensor.grad = gradient


def _refill(container: Any, saved: Any) -> None:
    container.clear()
    (container.extend if isinstance(container, list | deque) else container.update)(saved)


@contextmanager
def undisturbed(part: Any, generators: bool = True) -> Iterator[None]:
    """Put back afterwards all that a :class:`Snapshot` takes."""
    before = Snapshot(part, generators)
    try:
        yield
    finally:
        before.restore()


@contextmanager
def keeping_modes(module: nn.Module) -> Iterator[nn.Module]:
    """Put every layer's train or eval mode back afterwards."""
    modes = [(layer, layer.training) for layer in module.modules()]
    try:
        yield module
    finally:
        # From the top down, and through train(), which a layer may override.
        for layer, mode in modes:
            if layer.training != mode:
                layer.train(mode)


@contextmanager
def holding(module: nn.Module, state: Mapping[str, Any]) -> Iterator[None]:
    """With these weights, and afterwards with its own again."""
    own = copy.deepcopy(module.state_dict())
    try:
        module.load_state_dict(state)
        yield
    finally:
        module.load_state_dict(own)


@contextmanager
def in_eval_mode(module: nn.Module, seed: int = 0) -> Iterator[None]:
    """Without gradients. What it draws, as Monte-Carlo dropout does, follows from the seed."""
    with torch.no_grad(), keeping_modes(module), lending_global_generators(seed):
        module.eval()
        yield


@contextmanager
def evaluating(module: nn.Module, seed: int = 0) -> Iterator[None]:
    """:func:`in_eval_mode`, after which the module is as before.

    Only a generator of its own goes on, or else every batch would get the same draws.
    """
    with undisturbed(module, generators=False), in_eval_mode(module, seed):
        yield


def twin(module: Module, **changes: Any) -> Module:
    """A second module on the same weights and layers, with some attributes changed."""
    other = object.__new__(type(module))
    vars(other).update(vars(module), _modules=module._modules.copy())
    for name, value in changes.items():
        setattr(other, name, value)
    return other
