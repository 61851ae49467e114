"""Random streams that never meet: one each for training, validation, evaluation and analysis."""

from enum import IntEnum

import numpy as np
import torch

# torch's CPU generator keeps 32 bits of a seed. Two of them name the stream.
INDEX_BITS = 30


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
