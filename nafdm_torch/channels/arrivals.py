"""Times of arrival, which hold the flight of the first path as well as the echoes' delays."""

import math

from torch import Tensor

from nafdm_torch.channels.pulses import Pulse


class Arrivals:
    """In samples.

    Args:
        delays: ``[R, P]``, as the file has them.
        present: False for paths without a gain, whose delays say nothing.
        in_seconds: Whether the file had physical units.
        pairs: Each this many rows are the antennas of one array, which share their timing.

    Attributes:
        from_first: The delays, counted from each realisation's first path.
        common: The latest of those first paths.
    """

    def __init__(self, delays: Tensor, present: Tensor, in_seconds: bool, pairs: int) -> None:
        first = delays.where(present, math.inf).reshape(len(delays) // pairs, -1).amin(1)
        first = first.nan_to_num(posinf=0).repeat_interleave(pairs)[:, None]
        self.from_first = (delays - first).where(present, 0)
        self.common = first.max().item()
        self._longest, self._in_seconds = delays.max().item(), in_seconds

    def too_late(self, size: int, prefix: int | None, pulse: Pulse | None) -> bool:
        """Whether the delays, as they are, overrun the prefix.

        Outside a link there is none. Then it is whether the flight outweighs the echoes, or for a
        file in samples, whether it outlasts the frame.
        """
        if prefix is None:
            echoes = self.from_first.max().item()
            return self._longest > (2 * echoes + 1 if self._in_seconds else size)
        if pulse is None:
            return math.floor(self._longest + 0.5) > prefix
        return math.ceil(round(self._longest, 6)) + 2 * pulse.margin > prefix
