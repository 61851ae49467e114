"""Random streams that never meet: one each for training, validation, evaluation and analysis."""

import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum

import numpy as np
import torch

# torch's CPU generator keeps 32 bits of a seed. Two of them name the stream.
INDEX_BITS = 30
# Beyond every SNR, so that what a network draws is no series of frames.
NETWORK_KEY = 1000
# Likewise, for the frames on which the mixture of fades at an SNR is chosen.
TRIAL_KEY = 3000
# Keys of the training stream, whose frames have the key 0.
FIRST_WEIGHTS, RANGE_POSITIONS, POOL_SCORING, PEAKS = 1, 2, 3, 4


class Stream(IntEnum):
    TRAINING = 0
    VALIDATION = 1
    EVALUATION = 2
    ANALYSIS = 3


def generator_for(stream: Stream, seed: int, index: int = 0, key: float = 0) -> torch.Generator:
    """A CPU generator for batch ``index`` of the series ``key``, such as an SNR or a rank.

    Batches of one series have consecutive seeds, so none of them repeats another.
    """
    series = np.random.SeedSequence([seed, round(key * 1e6) % 2**63]).generate_state(1)[0]
    position = (int(series) + index) % 2**INDEX_BITS
    return torch.Generator().manual_seed(stream << INDEX_BITS | position)


@contextmanager
def lending_global_generators(seed: int) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python, and put their state back afterwards.

    Dropout and the first weights of torch's layers come from these, and they belong to the user.
    """
    kind = getattr(torch.accelerator.current_accelerator(), "type", "cuda")
    backend = torch.get_device_module(kind)
    in_use = hasattr(backend, "get_rng_state") and getattr(backend, "is_initialized", bool)()
    devices = range(backend.device_count()) if in_use else ()
    numpy_state, python_state = np.random.get_state(), random.getstate()
    with torch.random.fork_rng(list(devices), device_type=kind):
        torch.default_generator.manual_seed(seed)
        if devices:
            backend.manual_seed_all(seed)
        np.random.seed(seed)
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def network_seed(stream: Stream, seed: int, index: int = 0, key: float = 0) -> int:
    """The seed for what a network draws itself, while it works on that batch of frames."""
    return generator_for(stream, seed, index, key + NETWORK_KEY).initial_seed()


def drawing_first_weights(seed: int) -> AbstractContextManager[None]:
    """Torch's layers draw theirs from the global generator."""
    generator = generator_for(Stream.TRAINING, seed, key=FIRST_WEIGHTS)
    return lending_global_generators(generator.initial_seed())
