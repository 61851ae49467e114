"""Complex multiplications a frame, as the paper counts them: orders, for one antenna."""

import math

from torch import nn

from nafdm_torch import checks
from nafdm_torch.detectors import ID, MMSE, SoftID
from nafdm_torch.errors import InputError
from nafdm_torch.waveforms import Waveform


def modulation_multiplications(waveform: Waveform, method: str = "pruned") -> float:
    """The cost of modulating one frame.

    Args:
        waveform: nAFDM or one of its presets, or (n)OTFS, which has one count for all methods.
        method: ``"direct"`` for the sum, N^2 + 2N; ``"fft"`` for the zero-padded IFFT,
            (N / 2 alpha) log2(N / alpha) + 2N; ``"pruned"`` for the order (N / alpha) log2 N that
            the paper's table and comparison use.
    """
    size = waveform.num_subcarriers
    padded = size / waveform.value("alpha")
    counts = {
        "direct": size**2 + 2 * size,
        "fft": padded / 2 * math.log2(padded) + 2 * size,
        "pruned": padded * math.log2(size),
    }
    checks.one_of("method", method, counts)
    if grid := waveform.delay_doppler_grid():
        return size * math.log2(size) + padded * math.log2(grid.delay_bins)
    return counts[method]


def detection_multiplications(detector: nn.Module) -> float:
    """N^2 for MMSE, K N^2 more for ID, and for soft ID
    N^2 + K (D N + 6 M N + M N log2 M) + (M - 1) N |U|."""
    if not isinstance(detector, MMSE | ID | SoftID):
        raise InputError(f"the paper has no operation count for {type(detector).__name__}")
    size, qam = detector.waveform.num_subcarriers, detector.constellation
    if isinstance(detector, MMSE):
        return size**2
    if isinstance(detector, ID):
        return (1 + detector.iterations) * size**2
    span = size - 1 if detector.ici_span is None else detector.ici_span
    iteration = size * (span + qam.order * (6 + qam.bits_per_symbol))
    return size**2 + detector.iterations * iteration + (qam.order - 1) * size * detector.redetect
