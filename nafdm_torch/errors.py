"""What the package raises for bad input. The commands print these as one line."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

import torch


class InputError(ValueError):
    """A setting, tensor or file that cannot be used. The message names it and the way out."""


class MissingFileError(InputError, FileNotFoundError):
    """A file that the user named is not there."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


class LinkMismatchWarning(UserWarning):
    """Weights run on a link that they were not trained for."""


def suggest(word: object, known: Iterable[str]) -> str:
    """The end of an error message: the closest known name, or else all of them."""
    names = sorted(known)
    close = difflib.get_close_matches(str(word).lower(), names, n=1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(names)}"


def import_extra(module: str, feature: str) -> ModuleType:
    """Import ``module``, whose top-level package is installed by the extra of the same name."""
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
