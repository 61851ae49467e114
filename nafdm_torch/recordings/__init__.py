"""Frames that users recorded, or made with a transmitter of their own."""

from nafdm_torch.recordings.layout import VARIABLES, AmbiguousShapeError, Recording, as_arrays
from nafdm_torch.recordings.reading import read_frames

__all__ = ["VARIABLES", "AmbiguousShapeError", "Recording", "as_arrays", "read_frames"]
