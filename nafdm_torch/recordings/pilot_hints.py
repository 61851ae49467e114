"""Quick guesses at where the pilot of some frames is. :mod:`pilot_search` tests them.

A receiver takes long to build for each place. So the frames are moved instead, to where the pilot
that is set would see them, and the equalised samples are moved back.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.detectors import equalize
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.pilots import EmbeddedPilot, Framing
from nafdm_torch.receivers import Receiver
from nafdm_torch.waveforms import OFDM
from nafdm_torch.waveforms.fourier import phasor
from nafdm_torch.waveforms.ici import squared_magnitude

Keys = dict[str, Any]
NEAR = (1, -1, 2, -2)
# Symbols off the alphabet score about 1. Below this, places far from the present one are tried.
CLEAR_SCORE = 3.0
FAR_FRAMES, GUESSES = 8, 2
# A subcarrier with less than this share of the data's energy is taken for empty.
EMPTY = 0.55


class Move(NamedTuple):
    """Of a pilot: up by ``bins`` in frequency, and later by ``samples``."""

    bins: float
    samples: int = 0


class Excerpt(NamedTuple):
    """Some frames ``[F, N]``, their noise variances, and their true bits if those are known."""

    received: Tensor
    noise_var: Tensor
    bits: Tensor | None


def relinked(link: Link, keys: Keys) -> Link | None:
    """The link under other keys of its pilot; None if they leave no room."""
    assert link.pilot is not None
    options = {k.removeprefix("pilot."): v for k, v in keys.items() if k.startswith("pilot.")}
    if not options:
        return link
    try:
        pilot = type(link.pilot)(**link.pilot.options | options)
        return Link(
            link.waveform, link.constellation, link.channel, pilot=pilot, antennas=link.antennas
        )
    except InputError:
        return None


def turned(frames: Tensor, bins: float) -> Tensor:
    """Moved up in frequency."""
    time = torch.arange(frames.shape[-1], dtype=torch.float64, device=frames.device)
    return frames * phasor(bins * time / frames.shape[-1])


def symmetry(link: Link) -> int:
    """The lowest power of the points' phases that does not average out, as 4 is for QAM."""
    points = link.constellation.points.detach()
    turns = (2, 4, 8, 12, 16)
    return next(
        (n for n in turns if (points.sgn() ** n * points.abs() ** 2).mean().abs() > 0.05), 4
    )


def places(link: Link, receiver: Receiver, seen: Excerpt, far: bool) -> Iterator[Keys]:
    """Positions and further carrier offsets that suit the frames better than the present ones."""
    present, _ = next(_scores(link, receiver, seen, Move(0)))
    moves = [Move(bins) for bins in (*NEAR, 0.5, -0.5, 0.25, -0.25)]
    moves += [move for step in NEAR for move in _steps(link, step)]
    if far or present < CLEAR_SCORE:
        few = Excerpt(*(None if part is None else part[:FAR_FRAMES] for part in seen))  # type: ignore[arg-type]
        for ranked in _ranked(link, receiver, few, _far_moves(link, seen.received)):
            moves += [move for _, _, move in ranked[: 2 * GUESSES]]
    for ranked in _ranked(link, receiver, seen, moves):
        yield from (keys for score, keys, _ in ranked[:GUESSES] if score > present)


def _ranked(
    link: Link, receiver: Receiver, seen: Excerpt, moves: list[Move]
) -> list[list[tuple[float, Keys, Move]]]:
    """The positions and the carrier offsets that the moves stand for, each with the best first."""
    kinds: dict[str, list[tuple[float, Keys, Move]]] = {"pilot.position": [], "carrier_offset": []}
    for move in dict.fromkeys(moves):
        for score, keys in _scores(link, receiver, seen, move):
            kinds[next(iter(keys))].append((score, keys, move))
    return [sorted(found, key=lambda one: -round(one[0], 6)) for found in kinds.values()]


def _scores(
    link: Link, receiver: Receiver, seen: Excerpt, move: Move
) -> Iterator[tuple[float, Keys]]:
    """How well the data come out if the whole frames were moved so, and if the pilot alone was."""
    received = turned(seen.received, -move.bins).roll(-move.samples, -1)
    channel = receiver(received, seen.noise_var).channel
    assert channel is not None and link.framing is not None
    samples = _data_samples(link.framing, received, channel, seen.noise_var)
    if not move.samples:
        yield _score(link, samples, seen.bits), {"carrier_offset": move.bins}
    if (position := _position(link, move)) is not None:
        other = relinked(link, keys := {"pilot.position": position})
        if other is not None and (seen.bits is None or other.frame_bits == link.frame_bits):
            back = turned(samples.roll(move.samples, -1), move.bins)
            yield _score(other, back, seen.bits), keys


def _data_samples(framing: Framing, received: Tensor, channel: Channel, noise: Tensor) -> Tensor:
    """The frames in time, equalised and without their pilot."""
    plain = OFDM(received.shape[-1]).to(received.device)
    data = received - channel.apply(framing.samples.to(received))
    cyclic = Channel(channel.cyclic_taps(), channel.delays)
    return plain.modulate(equalize(plain, data, cyclic, noise + 0.02 * channel.power())[0])


def _score(link: Link, samples: Tensor, bits: Tensor | None) -> float:
    """How far the symbols agree with the true ones, or else with the alphabet, at any phase."""
    assert link.framing is not None
    symbols = link.framing.picked(link.waveform.demodulate(samples))
    if bits is None:
        aligned = symbols.sgn() ** symmetry(link) * squared_magnitude(symbols)
    else:
        aligned = symbols * link.constellation.map(bits, symbols.dtype).conj()
    return (aligned.sum(-1).abs() / aligned.norm(dim=-1).clamp_min(1e-300)).mean().item()


def _steps(link: Link, count: int) -> list[Move]:
    """The moves by ``count`` places along each axis of the waveform's grid."""
    alpha = link.waveform.value("alpha")
    if link.waveform.delay_doppler_grid():
        return [Move(count), Move(0, round(count / alpha))]
    return [Move(count * alpha)]


def _position(link: Link, move: Move) -> int | None:
    """Of an embedded pilot after the move; None if that ends between two places."""
    if not isinstance(link.pilot, EmbeddedPilot) or move == Move(0):
        return None
    waveform, alpha = link.waveform, link.waveform.value("alpha")
    steps = move.bins if (grid := waveform.delay_doppler_grid()) else move.bins / alpha
    if abs(steps - round(steps)) > 1e-6:
        return None
    if grid is None:
        return (link.pilot.position + round(steps)) % waveform.num_subcarriers
    doppler, delay = divmod(link.pilot.position, grid.delay_bins)
    delay = (delay + round(move.samples * alpha)) % grid.delay_bins
    return (doppler + round(steps)) % grid.doppler_bins * grid.delay_bins + delay


def bins_between(link: Link, position: int) -> float:
    """The carrier offset that moves the link's pilot to that frequency."""
    assert isinstance(link.pilot, EmbeddedPilot)
    waveform, size = link.waveform, link.waveform.num_subcarriers
    steps = (position - link.pilot.position + size // 2) % size - size // 2
    if grid := waveform.delay_doppler_grid():
        return round(steps / grid.delay_bins)
    return steps * waveform.value("alpha")


def _far_moves(link: Link, received: Tensor) -> list[Move]:
    """Round the present place, and round the one where the frames' power stands out."""
    assert link.framing is not None
    waveform, spread = link.waveform, link.framing.spread
    size, taps, alpha = waveform.num_subcarriers, len(spread.delays), waveform.value("alpha")
    reach = max(8, taps * spread.bins_a_tap)
    around = sorted(range(-reach, reach + 1), key=abs)
    offsets = [Move(bins) for bins in around]
    if not isinstance(link.pilot, EmbeddedPilot):
        return offsets
    power = squared_magnitude(waveform.demodulate(received))
    profile = (power / power.mean(-1, keepdim=True).clamp_min(1e-300)).mean(0).clamp_min(1e-9)
    if grid := waveform.delay_doppler_grid():
        peak = divmod(int(profile.argmax()), grid.delay_bins)
        doppler, delay = divmod(link.pilot.position, grid.delay_bins)
        turns = range(-math.ceil(spread.max_doppler), math.ceil(spread.max_doppler) + 1)
        return offsets + [
            Move(peak[0] - doppler + turn, round((peak[1] - delay) / alpha) - late)
            for turn in turns
            for late in spread.delays
        ]
    unusual = profile - profile.log()
    centre = int(sum(unusual.roll(step) for step in around).argmax())  # type: ignore[union-attr]
    steps = [(centre + step) % size - link.pilot.position for step in around]
    return offsets + [Move(alpha * step) for step in around + steps]


def guards(link: Link, seen: Excerpt, channel: Channel) -> Iterator[Keys]:
    """The number of guards that covers the empty subcarriers best, if it is another."""
    framing, waveform = link.framing, link.waveform
    if framing is None or not isinstance(link.pilot, EmbeddedPilot):
        return
    samples = _data_samples(framing, seen.received, channel, seen.noise_var)
    power = squared_magnitude(waveform.demodulate(samples))
    energy = (power / framing.picked(power).mean(-1, keepdim=True).clamp_min(1e-300)).mean(0)
    best, most = None, (framing.picked(energy) - EMPTY).sum()
    for count in range(waveform.num_subcarriers - link.data_symbols + 8):
        other = relinked(link, keys := {"pilot.guards": count})
        if other is None or other.framing is None:
            break
        if (total := (other.framing.picked(energy) - EMPTY).sum()) > most + 1e-9:
            best, most = keys, total
    if best is not None:
        yield best
