"""The ways in which transmitters write down the same frames, and the way back to ours."""

from dataclasses import dataclass

import numpy as np
import torch

from nafdm_torch import checks
from nafdm_torch.channels import Antennas
from nafdm_torch.errors import InputError
from nafdm_torch.recordings.cutting import Cut, Cutting
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import ici_power

#: Each key with its values, our own first.
CHOICES: dict[str, tuple[int | str, ...]] = {
    "doppler_sign": (-1, 1),
    "time_origin": ("frame", "prefix"),
    "doppler_at": ("receiver", "transmitter"),
    "domain": ("time", "symbols"),
}
#: These say how a path turns, which taps say for themselves.
PATH_KEYS = ("doppler_sign", "time_origin", "doppler_at")
INVERTED_UP_TO = 1024


@dataclass(frozen=True)
class Convention:
    """A path adds h exp(doppler_sign j 2 pi nu t / N) s[n - delay].

    Attributes:
        doppler_sign: -1 or 1.
        time_origin: t = 0 is the first sample of the ``"frame"``, or of its ``"prefix"``.
        doppler_at: t is the time at the ``"receiver"``, n, or at the ``"transmitter"``, n - delay.
        domain: ``received`` holds the samples in ``"time"``, or the demodulated ``"symbols"``.
    """

    doppler_sign: int = -1
    time_origin: str = "frame"
    doppler_at: str = "receiver"
    domain: str = "time"

    def __post_init__(self) -> None:
        object.__setattr__(self, "doppler_sign", checks.sign("doppler_sign", self.doppler_sign))
        for key in ("time_origin", "doppler_at", "domain"):
            checks.one_of(key, getattr(self, key), [str(value) for value in CHOICES[key]])

    def our_paths(
        self, gains: np.ndarray, delays: np.ndarray, dopplers: np.ndarray, waveform: Waveform
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gains and Dopplers that give the same channel under the default convention."""
        dopplers = dopplers.astype(float) * -self.doppler_sign
        start = float(waveform.frame_prefix if self.time_origin == "prefix" else 0)
        late = start - delays if self.doppler_at == "transmitter" else start
        return gains * np.exp(-2j * np.pi * dopplers * late / waveform.num_samples), dopplers

    def their_paths(
        self, gains: np.ndarray, delays: np.ndarray, dopplers: np.ndarray, waveform: Waveform
    ) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of :meth:`our_paths`."""
        dopplers = dopplers * -self.doppler_sign
        return gains / self.our_paths(np.ones(gains.shape), delays, dopplers, waveform)[0], dopplers

    @torch.no_grad()
    def time_samples(
        self, received: np.ndarray, noise_var: np.ndarray, waveform: Waveform
    ) -> np.ndarray:
        """r from y = A r. Compression all but erases some of r, so y must be precise enough."""
        if self.domain == "time":
            return received
        if waveform.num_subcarriers != waveform.num_samples:
            raise InputError(
                "convention.domain=symbols needs as many symbols as samples; save the time samples"
            )
        symbols = torch.from_numpy(received.astype(complex)).to(waveform.device)
        if ici_power(waveform) < 1e-12:
            return waveform.modulate(symbols).cpu().numpy()
        if waveform.num_samples <= INVERTED_UP_TO:
            left, gains, right = torch.linalg.svd(waveform.matrix())
            power = symbols.abs().square().mean().item()
            rounding = power * float(np.finfo(np.result_type(received, np.float32)).eps) ** 2
            if rounding * gains.pow(-2).mean() <= 0.1 * max(noise_var.min(), 1e-5 * power):
                return ((symbols @ left.conj() / gains) @ right.conj()).cpu().numpy()
        raise InputError(
            f"convention.domain=symbols cannot be undone at alpha={waveform.value('alpha'):g} and "
            f"N={waveform.num_samples}, where demodulating erases a part of the frame; save "
            "the time samples, or on a short frame try double precision"
        )


@dataclass(frozen=True)
class SlotSymbols(Cutting):
    """Cuts the symbols that were demodulated from time slots without their prefixes."""

    @torch.no_grad()
    def cuts(
        self,
        received: np.ndarray,
        waveform: Waveform,
        frame_axis: str | None,
        antennas: Antennas | None = None,
    ) -> list[Cut]:
        size = waveform.num_subcarriers
        if ici_power(waveform) > 1e-12:
            raise InputError(
                "convention.domain=symbols cannot be undone on time slots with alpha below 1, "
                "where demodulating erases a part of each; save the time samples"
            )
        if not (found := super().cuts(received, Waveform(size, 1, 0), frame_axis, antennas)):
            raise InputError(
                f"received has the shape {list(received.shape)}, but convention.domain=symbols "
                f"needs the {size} symbols of each frame"
            )
        symbols = (torch.from_numpy(cut.received()[:].astype(complex)) for cut in found)
        frames = (waveform.modulate(one.to(waveform.device)).cpu().numpy() for one in symbols)
        return [cut._replace(parts=(one,)) for cut, one in zip(found, frames, strict=True)]
