"""Where a module's weights came from. The module itself carries that record."""

from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torch import nn

Network = TypeVar("Network", bound=nn.Module)


class Origin(NamedTuple):
    """What is known of one module's weights.

    Attributes:
        file: That it got its weights from, unless it was trained since.
        transmitter: The digest of the transmitter's learned values that came with those.
        trained: Whether this process has trained it, and in which ``folder``.
        made_by: The class method that built it, if any, and the ``options`` that it was given.
        fallback: The digest of its values, if they are hand-set ones in place of trained ones.
        training: The seed of its training, and a digest of all the other settings.
    """

    file: Path | None = None
    transmitter: str = ""
    trained: bool = False
    folder: Path | None = None
    made_by: str = ""
    options: dict[str, Any] | None = None
    fallback: str = ""
    training: dict[str, Any] | None = None


def origin_of(module: nn.Module) -> Origin:
    return vars(module).get("_origin", Origin())


def noted(module: Network, **facts: Any) -> Network:
    vars(module)["_origin"] = origin_of(module)._replace(**facts)
    return module
