"""How fast gains turn that a file gives over time."""

import math

from torch import Tensor

from nafdm_torch.channels.channel_file import ChannelFile

# Changes below this share of the power are the rounding of single precision.
ROUNDING = 1e-12


def measured_doppler(gains: Tensor, file: ChannelFile) -> float:
    """nu_max of ``[R, P, N]``, in cycles a frame, with a warning where it may mislead.

    ``jakes`` is nu_max of the Jakes spectrum that has the gains' mean squared Doppler. ``fastest``
    is the largest Doppler if each path has just one, as a ray has; else ``jakes``.

    The answer is ``fastest``, unless ``jakes`` in tenths is as good, which stored runs were built
    on. Nor is a figure of half a bin or more raised past a whole number: that would move the
    default chirp rate, and so end the stored runs without a pilot too.
    """
    power, bins = _power(gains), gains.shape[-1] / (2 * math.pi)
    if _power(gains - gains[..., :1]) <= ROUNDING * power:
        return 0.0
    change = _power(gains.diff(dim=-1))
    jakes = math.sqrt(2 * change / power) * bins
    turn = (gains[..., 1:] * gains[..., :-1].conj()).sum(-1, keepdim=True).sgn()
    rays = _power(gains[..., 1:] - turn * gains[..., :-1]) <= 1e-3 * change + ROUNDING * power
    fastest = turn.angle().abs().max().item() * bins if rays else jakes

    # An estimator reaches a little past its range, and further where that is narrow.
    enough = (0.8 if fastest < 0.25 else 0.9) * fastest
    tenths, fastest = round(jakes, 1), float(f"{fastest:.3g}")
    stays = tenths >= enough or (tenths >= 0.5 and fastest > math.ceil(tenths))
    if jakes > gains.shape[-1] / 6:
        file.warn(
            f"{file.form} changes at random from one time step to the next; the steps must be "
            "samples, at the link's sample rate"
        )
    elif stays and tenths < enough:
        file.warn(
            f"single paths turn at up to {fastest:.3g} cycles a frame, but nu_max is {tenths:g}, "
            f"from the mean of all; a pilot needs pilot.max_doppler={fastest:.3g}"
        )
    return tenths if stays else fastest


def _power(gains: Tensor) -> float:
    return gains.abs().square().mean().item()
