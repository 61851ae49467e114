"""A transmitter's parts in a weights file: how to build each again, and what it has learned."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch.constellation import Constellation
from nafdm_torch.description import Described, accepted_options, describe, locate, plain, rebuild
from nafdm_torch.detectors.common.origin import noted
from nafdm_torch.digests import tensor_digest
from nafdm_torch.errors import InputError
from nafdm_torch.state import evaluating
from nafdm_torch.stock import is_ours
from nafdm_torch.streams import lending_global_generators
from nafdm_torch.transmitter import is_plain_qam
from nafdm_torch.waveforms import Waveform

State = Mapping[str, Tensor]
#: By attribute: each part's class, and its key in a link's description.
PARTS: dict[str, tuple[type, str]] = {
    "waveform": (Waveform, "waveform"),
    "constellation": (Constellation, "modulation"),
}


def own_parts(waveform: Waveform, qam: Constellation) -> dict[str, Any]:
    """What a file keeps of them. For a plain waveform of ours, and QAM, a description is enough."""
    ours = is_ours(waveform) and waveform.is_stock and not waveform.is_precoded, is_plain_qam(qam)
    parts: list[Waveform | Constellation] = [waveform, qam]
    return {
        name: {
            "blueprint": blueprint(part),
            "state": {key: value.cpu() for key, value in part.state_dict().items()}
            | dict(beside_state(part, attributes=True)),
            "learned": [key for key, _ in part.named_parameters()],
            "answer": answer_of(part),
        }
        for name, part, described in zip(PARTS, parts, ours, strict=True)
        if not described
    }


@dataclass(frozen=True)
class StoredTransmitter:
    """``parts`` has the ``"state"`` of each part, and the rest of :func:`own_parts` if any."""

    path: Path
    link: dict[str, Any]
    parts: dict[str, dict[str, Any]]

    def rebuilt(self, name: str) -> Any:
        """That part, as it was when the file was written."""
        (kind, key), stored = PARTS[name], self.parts[name]
        try:
            described = {"class": "nafdm_torch.QAM"} | self.link[key]
            plan = stored.get("blueprint")
            with lending_global_generators(0):
                part = built(plan) if plan else rebuild(described, kind)
            put_all(part, stored["state"])
            if plan and not torch.allclose(answer_of(part), stored["answer"].cfloat(), 1e-3, 1e-4):
                raise TypeError("it sends something else when it is built again")
        except KeyError as error:
            raise InputError(f"{self.path} is damaged: {error!r}") from error
        except (TypeError, RuntimeError, AttributeError) as error:
            raise InputError(
                f"the {name} {described['class']} cannot be built from {self.path} alone: {error}; "
                "build it and the network yourself, and call load_weights(network, path)"
            ) from error
        return part

    def give_learned(self, network: nn.Module, layers: Sequence[Any], all_: bool = False) -> None:
        """Put the learned values into the first layer of each kind; with ``all_``, all or none."""
        takers, left = [], []
        for name, (kind, _) in PARTS.items():
            part: Any = next((layer for layer in layers if isinstance(layer, kind)), nn.Module())
            stored = self.parts[name]
            taken, refused = learned_for(part, stored["state"], stored.get("learned", []))
            takers.append((part, taken))
            left += [f"{name}.{key}" for key in refused]
        if all_ and left:
            raise InputError(
                f"{self.path} has learned {', '.join(left)}, which this network has no place for; "
                "build it on a learnable transmitter, pass link=, use load_detector(path), or set "
                "transmitter=False"
            )
        for part, taken in takers:
            part.load_state_dict(taken, strict=False)
        learns = any(taken for _, taken in takers)
        noted(network, transmitter=learned_digest(*(part for part, _ in takers)) if learns else "")


def learned_digest(*parts: nn.Module) -> str:
    """Of the weights in a transmitter's parts; empty if they have none."""
    values = {str(n): v.detach().cpu() for n, v in enumerate(nn.ModuleList(parts).parameters())}
    return tensor_digest({k: v.to(torch.complex64) for k, v in values.items()}) if values else ""


def blueprint(value: Any) -> Any:
    """A module as its class and its arguments, in the types that a weights file carries."""
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, np.ndarray):
        return {"array": torch.tensor(value)}
    if not isinstance(value, nn.Module):
        return plain(value)
    described = value.describe() if isinstance(value, Described) else describe(value)
    accepted = accepted_options(type(value))
    children = {k: layer for k, layer in value.named_children() if k != "parametrizations"}
    given = {k: v for k, v in getattr(value, "options", {}).items() if getattr(v, "ndim", 0)}
    # Modules are no options. Each is the layer of its argument's name, or else the next one.
    others = (layer for name, layer in children.items() if name not in accepted)
    wanted = (name for name in accepted if name in children or name not in described)
    for name in (name for name in wanted if name != "learnable"):
        if name in value._parameters:
            given[name] = value._parameters[name] is not None
        elif (layer := children.get(name) or next(others, None)) is not None:
            given[name] = layer
    arguments = {k: blueprint(v) for k, v in (described | given).items() if k in accepted}
    layers = [blueprint(layer) for layer in others] if isinstance(value, nn.Sequential) else []
    return {"class": described["class"], "layers": layers, "arguments": arguments}


def built(plan: Any) -> Any:
    """The reverse of :func:`blueprint`."""
    if isinstance(plan, dict) and plan.keys() == {"array"}:
        return plan["array"].numpy()
    if not (isinstance(plan, dict) and plan.keys() == {"class", "layers", "arguments"}):
        return plan
    if not (isinstance(cls := locate(plan["class"]), type) and issubclass(cls, nn.Module)):
        raise TypeError(f"{plan['class']} is no module")
    return cls(*map(built, plan["layers"]), **{k: built(v) for k, v in plan["arguments"].items()})


def beside_state(module: nn.Module, attributes: bool = False) -> Iterator[tuple[str, Tensor]]:
    """What ``state_dict`` lacks: parametrized values, and with ``attributes`` a user's arrays."""
    for path, layer in module.named_modules(remove_duplicate=False):
        names = [*getattr(layer, "parametrizations", ())]
        if attributes and not is_ours(layer):
            names += [k for k, v in vars(layer).items() if isinstance(v, Tensor | np.ndarray)]
        for name in names:
            with suppress(TypeError):  # An array of text or of objects.
                value = getattr(layer, name)
                value = value.detach().cpu() if torch.is_tensor(value) else torch.tensor(value)
                yield f"{path}.{name}".lstrip("."), value


def in_form_of(own: State, stored: State) -> dict[str, Tensor]:
    """A parametrized value is stored twice. This keeps the form that ``own`` has."""
    state = dict(stored)
    for name in stored:
        layer, found, rest = name.partition("parametrizations.")
        if found and (value := layer + rest.partition(".")[0]) in stored:
            state.pop(value if name in own else name, None)
    return state


def put_all(part: nn.Module, state: State) -> None:
    """Into a part that was just built, whatever its shapes and precision."""
    for name, value in state.items():
        path, _, leaf = name.rpartition(".")
        with suppress(AttributeError):
            if isinstance(held := getattr(owner := part.get_submodule(path), leaf), Tensor):
                held.data = value.clone()
            elif isinstance(held, np.ndarray):
                setattr(owner, leaf, value.numpy())


def learned_for(part: nn.Module, state: State, learned: list[str]) -> tuple[State, list[str]]:
    """The values that a part of the user's link can take, and the learned ones that it cannot.

    A part without weights takes none, since it is what the user chose to send.
    """
    own = part.state_dict()
    state = in_form_of(own, state)
    taken = {k: v for k, v in state.items() if k in own and own[k].shape == v.shape}
    taken = taken if taken.keys() & dict(part.named_parameters()) else {}

    def is_held(name: str) -> bool:
        with suppress(AttributeError, RuntimeError, TypeError):
            held = torch.as_tensor(attrgetter(name)(part), dtype=state[name].dtype)
            return torch.allclose(held.cpu(), state[name], 1e-6, 1e-9)
        return False

    # Our waveforms learn single numbers, and their files do not list those.
    wanted = (k for k, v in state.items() if k in learned or not (learned or v.ndim))
    return taken, [name for name in wanted if name not in taken and not is_held(name)]


def answer_of(part: Waveform | Constellation) -> Tensor:
    """What it makes of a fixed input, by which a file knows whether it was built again."""
    with evaluating(part):
        answer = part.points if isinstance(part, Constellation) else part.probed()[0]
        return answer.to("cpu", torch.complex64, copy=True).resolve_conj()
