"""From the arrays of a user's file to one realisation for each frame."""

import math
import re

import numpy as np

from nafdm_torch.channels.channel_file import ChannelFile, content_digest
from nafdm_torch.errors import InputError

APART = "channel.pairs=independent to draw each pair's channel apart"


class Realisations:
    """R realisations of P paths or taps. A path that only pads has the gain 0.

    Attributes:
        gains: ``[R, P, T]``, at T samples in time. T is 1 for a static or a Doppler-shifted path.
        delays: ``[R, P]``, in the file's seconds or samples.
        letters: The file's axes that the realisations, or the traces, ran along: R for
            realisations, A for receive antennas and S for transmit antennas. If S comes twice, the
            first counts transmitters and the second the antennas of each.
        shape: Their lengths.
        dopplers: ``[R, P]``, in hertz if ``in_hertz`` and else in cycles a frame; or None.
        frames_a_trace: How many neighbouring realisations were cut from each longer one.
        notes: What was done to the file's numbers, for the user to check.
        identity: What a run's description needs beside the file's digest. It has each step that
            versions up to 0.2 did not take, so that their counts are never added to these.
    """

    def __init__(
        self, gains: np.ndarray, delays: np.ndarray, dopplers: np.ndarray, axes: str
    ) -> None:
        """From ``[..., P, T]`` and ``[..., P]``, whose leading axes are R, A and S of ``axes``."""
        paths, steps = gains.shape[-2:]
        self.letters, self.shape = re.sub("[LT]", "", axes), gains.shape[:-2]
        self.gains = gains.reshape(-1, paths, steps)
        self.delays = delays.reshape(-1, paths).astype(float)
        self.dopplers = dopplers.reshape(-1, paths).astype(float) if steps == 1 else None
        self.in_hertz, self.frames_a_trace = False, 1
        self.notes: list[str] = []
        self.identity: dict[str, str | int] = {}

    def _lengths(self, letter: str) -> list[int]:
        return [n for n, own in zip(self.shape, self.letters, strict=True) if own == letter]

    @property
    def may_be_array(self) -> bool:
        """Also where no letter says so, but realisations alone would not need so many axes."""
        if set(self.letters) - {"R"}:
            return math.prod(self._lengths("A") + self._lengths("S")) > 1
        return sum(n > 1 for n in self.shape) > 1

    def keep_arrays(self, receive: int, transmit: int) -> None:
        """Those that a link with these antennas uses, with the pairs of each array in a row."""
        if set(self.letters) == {"R"}:
            raise InputError(
                f"its realisations run along the axes {list(self.shape)}, of which some may be "
                "antennas; name those in channel.axes, with A for the receiver's and S for the "
                f"transmitter's, or keep all the axes of Sionna's a. Or else set {APART}"
            )
        antennas, (*others, each) = math.prod(self._lengths("A")), self._lengths("S") or [1]
        senders, needed = math.prod(others), -(-transmit // each)
        held = f"{antennas} x {each} antennas"
        held += f" for each of {senders} transmitters" * (senders > 1)
        if receive > antennas or needed > senders:
            raise InputError(
                f"it holds {held}, too few for antennas.receive={receive} and antennas.transmit="
                f"{transmit}; set at most {antennas} and {senders * each}, or set {APART}"
            )
        if needed > 1:
            held += f", which send {needed} at a time"
        if (receive, transmit) != (antennas, needed * each):
            held += f", of which the first {receive} x {transmit} are used"
        self.notes.append(f"the file's {held}")

        order = sorted(range(len(self.shape)), key=lambda axis: "RAS".index(self.letters[axis]))
        places: np.ndarray = np.arange(math.prod(self.shape)).reshape(self.shape).transpose(order)
        places = places.reshape(-1, antennas, senders, each)[:, :, : senders // needed * needed]
        places = places.reshape(-1, antennas, senders // needed, needed * each).swapaxes(1, 2)
        places = places[..., :receive, :transmit].reshape(-1, receive, transmit)
        frames = self.frames_a_trace
        rows = (places[:, None] * frames + np.arange(frames)[:, None, None]).ravel()
        self.gains, self.delays = self.gains[rows], self.delays[rows]
        self.dopplers = None if self.dopplers is None else self.dopplers[rows]

    def settle_dopplers(self, file: ChannelFile) -> None:
        name, form = file.doppler_name, file.form
        if self.dopplers is None:
            if name is not None:
                file.warn(f"{name} is not applied, since {form} holds the change over time itself")
        elif name is not None:
            self.in_hertz = name != "dopplers"
            if form != "gains" and self.dopplers.any():
                self.identity["dopplers"] = content_digest({name: file.dopplers})
        else:
            self.dopplers = None
            self.notes.append("no Dopplers, so static")
            if strays := ", ".join(file.stray_dopplers):
                message = (
                    f"{strays} is not read; if it has the paths' Dopplers, save it as a numeric "
                    "array called dopplers_hz, or dopplers if it is in cycles a frame"
                )
                if form == "gains":
                    raise InputError(f"{message}. If they are static, add dopplers=0")
                file.warn(message)

    def cut_into_frames(self, name: str, size: int) -> None:
        count, paths, steps = self.gains.shape
        if 1 < steps < size:
            raise InputError(
                f"{name} has {steps} time steps, but needs one for each of the frame's {size} "
                "samples, or just one if it is static"
            )
        if (frames := steps // size) > 1 and steps > 1:
            cut = self.gains[..., : frames * size].reshape(count, paths, frames, size)
            self.gains = cut.swapaxes(1, 2).reshape(-1, paths, size)
            self.delays, self.frames_a_trace = self.delays.repeat(frames, 0), frames
            self.notes.append(f"{steps} time steps cut into {frames} frames")
            self.identity["frames_a_trace"] = frames
        elif steps > size:
            # The steps before them are those of the prefix.
            self.gains = self.gains[..., -size:]
            self.notes.append(f"the last {size} of {steps} time steps")

    def clear_padding(self, file: ChannelFile) -> None:
        unknown = np.isnan(self.gains)
        padding = unknown.all(-1)
        if padding.all():
            raise InputError(f"{file.form} holds NaN alone")
        silent = padding | ~self.gains.any(-1)
        padding |= silent & ~np.isfinite(self.delays)
        if file.form != "taps":
            # The ray tracer pads with paths at the delay -1.
            padding |= (self.delays < 0) & (silent | (file.form == "a"))
        gaps = {file.form: unknown.any(-1), file.delay_name: ~np.isfinite(self.delays)}
        if self.dopplers is not None:
            gaps[file.doppler_name] = ~np.isfinite(self.dopplers) & ~silent
            self.dopplers = np.where(padding | ~np.isfinite(self.dopplers), 0, self.dopplers)
        for name, gap in gaps.items():
            if len(places := np.argwhere(gap & ~padding)):
                row, path = places[0]
                raise InputError(
                    f"{name} holds NaN or infinite values on a path that has a gain, the first "
                    f"in realisation {row} on path {path} (from 0); they may only pad"
                )
        if padding.any():
            self.gains = np.where(padding[..., None], 0, self.gains)
            self.delays = np.where(padding, 0, self.delays)
            self.notes.append(f"{padding.sum()} entries as padding")
