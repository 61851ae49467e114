"""Alphabets whose points lie on circles."""

from collections.abc import Sequence

import torch

from nafdm_torch import checks
from nafdm_torch.constellation.base import Constellation
from nafdm_torch.errors import InputError
from nafdm_torch.files.points import MAX_POINTS
from nafdm_torch.stock import is_ours

# DVB-S2 (ETSI EN 302 307): for each label, its ring from the inside and its angle in 7.5 degrees.
RINGS = {16: "1111111111110000", 32: "11111111222222221010101022222222"}
ANGLES = {
    16: (6, -6, 18, -18, 2, -2, 22, -22, 10, -10, 14, -14, 6, -6, 18, -18),
    32: (
        6, 10, -6, -10, 18, 14, -18, -14, 3, 9, -6, -12, 18, 12, -21, -15,
        2, 6, -2, -6, 22, 18, -22, -18, 0, 6, -3, -9, 21, 15, 24, -18,
    ),
}  # fmt: skip
# That standard's for the code rate 3/4.
RATIOS = {16: (2.85,), 32: (2.84, 5.27)}


class PSK(Constellation):
    """M points on a circle, with Gray labels that count anticlockwise from the first.

    Args:
        order: M.
        phase_deg: The angle of the first point, which carries only zeros.

    >>> (PSK(4).points.angle().rad2deg() % 360).round().tolist()
    [0.0, 90.0, 270.0, 180.0]
    """

    def __init__(self, order: int = 8, phase_deg: float = 0.0) -> None:
        order = checks.whole_number("order", order, 2, MAX_POINTS)
        phase_deg = checks.real_number("phase_deg", phase_deg)
        if order & (order - 1):
            raise InputError(f"order={order} is no power of 2")
        steps = torch.arange(order)
        degrees = phase_deg + 360 / order * (steps ^ steps >> 1).argsort().double()
        super().__init__(torch.exp(1j * degrees.deg2rad()))
        self.options.update(order=order, phase_deg=phase_deg)

    @property
    def name(self) -> str:
        return f"{self.order}PSK" if is_ours(self) else super().name


class APSK(Constellation):
    """The rings and labels of DVB-S2: 4 + 12 points, or 4 + 12 + 16.

    Args:
        order: 16 or 32.
        ratios: The radii of the outer rings over that of the innermost. None is 2.85, or 2.84 and
            5.27, as the standard has them at the code rate 3/4.
    """

    def __init__(self, order: int = 16, ratios: Sequence[float] | float | None = None) -> None:
        if (order := checks.whole_number("order", order)) not in RINGS:
            raise InputError(f"order={order} is unknown for APSK; choose 16 or 32")
        radii = [1.0, *checks.numbers("ratios", RATIOS[order] if ratios is None else ratios)]
        if len(radii) != 1 + len(RATIOS[order]) or radii != sorted(set(radii)):
            raise InputError(f"ratios={radii[1:]} must rise from above 1, as {[*RATIOS[order]]} do")
        sizes = torch.tensor([radii[int(ring)] for ring in RINGS[order]], dtype=torch.float64)
        super().__init__(torch.polar(sizes, (7.5 * sizes.new_tensor(ANGLES[order])).deg2rad()))
        self.options.update(order=order, ratios=radii[1:])

    @property
    def name(self) -> str:
        return f"{self.order}APSK" if is_ours(self) else super().name
