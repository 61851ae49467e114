"""Short names for plain data and for weights."""

import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def values_digest(values: "Tensor") -> str:
    """Of one tensor, to the digits that another precision or machine leaves alone."""
    rounded = (values.detach().cpu().resolve_conj().numpy().astype(complex) * 1e4).round() + 0
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:8]


def tensor_digest(tensors: Mapping[str, "Tensor"]) -> str:
    """Of their names and their bytes. They must be on the CPU."""
    import torch

    total = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        octets = tensor.resolve_conj().flatten().contiguous().view(torch.uint8)
        total.update(name.encode() + octets.numpy().tobytes())
    return total.hexdigest()[:16]
