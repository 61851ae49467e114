"""What the package raises for bad input. The commands print these as one line."""

import difflib
import importlib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """A setting, tensor or file that cannot be used. The message names it and the way out."""


class MissingFileError(InputError, FileNotFoundError):
    """A file that the user named is not there."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


class OtherRunError(InputError):
    """The folder holds another experiment than the one that was asked for."""


class ResultWarning(UserWarning):
    """The run goes on, but its result may not be what the user meant."""


class LinkMismatchWarning(ResultWarning):
    """A detector runs on a link that it was not built or trained for."""


class SettingWarning(ResultWarning):
    """A setting, or a part of a file, has no effect."""


class MisfitWarning(ResultWarning):
    """Recorded frames do not fit the model that they are read with."""


def no_effect(setting: str, reason: str) -> None:
    warnings.warn(f"{setting} has no effect {reason}", SettingWarning, stacklevel=3)


def suggest(word: object, known: Iterable[str]) -> str:
    """The end of an error message: the closest known name, or else all of them."""
    names = sorted(known)
    close = difflib.get_close_matches(str(word).lower(), names, n=1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(names)}"


@contextmanager
def section(name: str) -> Iterator[None]:
    """Turn ``alpha=2 is ...`` from a constructor into ``waveform.alpha=2 is ...``."""
    try:
        yield
    except InputError as error:
        if re.match(r"\w+=", str(error)) and not str(error).startswith(f"{name}="):
            error.args = (f"{name}.{error}",)
        raise


def import_extra(module: str, feature: str) -> ModuleType:
    """Import ``module``, whose top-level package is installed by the extra of the same name."""
    import torch

    extra = module.partition(".")[0]
    try:
        # Importing Sionna reseeds torch's global generator, which belongs to the user.
        with torch.random.fork_rng(devices=[]):
            return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs the extra nafdm-torch[{extra}] ({error}); "
            f"in the checkout, run: pip install '.[{extra}]'"
        ) from error
