"""Drawing deep fades more often than they come, and the weights that undo it.

A link's channel is made from D Gaussian numbers z. A stream arrives with the energy E(z), which is
close to a quadratic form in them. A fade of the depth d has the true density times exp(-d E(z)),
scaled to 1. That is again Gaussian, and narrower only in the directions that carry energy. Frames
come from a mixture of depths, and count by the true density over the mixture's. So a mean over
them is unbiased however rough the form is.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nafdm_torch.channels import Channel, ImperfectCSI
from nafdm_torch.channels.array import as_array
from nafdm_torch.channels.gains import GivenGains
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.state import evaluating, twin
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.waveforms.ici import squared_magnitude

#: At least this share of the frames have the depth 0, so no weight is above its inverse.
PLAIN_SHARE = 0.25
# Of one transmission. With more, a fade of them all is too rare to cause its errors.
MAX_GAINS, MAX_FRAMES = 1024, 4
# Neighbouring depths are this many standard deviations of the energy apart.
STEP = 1.5
# The deepest fade leaves this SNR, or else has about exp(-RAREST) for its probability.
LEAST_SNR, RAREST = 0.5, 55.0
# The energy is read off this many taps in all, at a few times in each frame.
VALUES, TIMES = 2**21, 16
GOLDEN = (math.sqrt(5) - 1) / 2

#: Depths, each with its share of the frames. The first depth is 0.
Mixture = Sequence[Sequence[float]]


class CannotWeight(InputError):
    """Weighted fades cannot help on this link. The message is the reason."""


def count_gains(link: Link) -> int:
    """D, for one frame or codeword."""
    with evaluating(link):
        link(2, 0.0, given := GivenGains.of(torch.zeros(2, 0), generator_for(Stream.ANALYSIS, 0)))
    return given.used


def unit_channels(
    link: Link, draws: int, generator: torch.Generator, dtype: torch.dtype = torch.complex64
) -> Iterator[Channel]:
    """The channel with all of z at 0, and then with each number alone at 1, on the same draws."""
    link = twin(link, csi=ImperfectCSI())
    for unit in torch.eye(count_gains(link) + 1)[:, 1:]:
        with evaluating(link):
            frames = link(draws, 0.0, GivenGains.of(unit.expand(draws, -1), generator), dtype)
        yield frames.channel


@dataclass(frozen=True)
class Fades:
    """The energy of stream t is the sum over m of powers[t, m] |modes[t, :, m]^H z|^2."""

    modes: Tensor
    powers: Tensor

    @classmethod
    def of(cls, link: Link) -> "Fades":
        """Found by setting one Gaussian number at a time, so that any model can take part."""
        if (frames := link.frames_per_codeword) > MAX_FRAMES:
            raise CannotWeight(f"a codeword spans {frames} fades, and no single one decides it")
        if not (count := count_gains(link)):
            raise CannotWeight(link.channel.why_not_weighted())
        if count > MAX_GAINS:
            raise CannotWeight(f"the channel has {count} gains, which never fade together")
        draws = min(256, max(2, VALUES // (count * frames * link.tap_values)))

        def taps(channel: Channel) -> Tensor:
            """``[T, values]``."""
            some = as_array(channel).taps[..., :: -(-channel.num_samples // TIMES)]
            scale = (draws * frames * some.shape[-1]) ** -0.5
            return scale * some.movedim(-3, 0).flatten(1).cpu().to(torch.complex128)

        steady, *each = map(taps, unit_channels(link, draws, generator_for(Stream.ANALYSIS, 0)))
        responses = torch.stack(each, -1) - steady[..., None]
        powers, modes = torch.linalg.eigh(responses.mH @ responses)
        # The rest is the rounding of single precision.
        powers = powers * (powers > 1e-10 * powers[:, -1:])
        if not (rank := int(powers.count_nonzero(-1).max())):
            raise CannotWeight("the channel's taps do not change with the gains that it draws")
        return cls(modes[..., -rank:], powers[:, -rank:])

    def even_mixture(self, snr_db: float) -> Mixture:
        """Equal shares for all the depths that can matter at this SNR."""
        depths, powers = [0.0], self.powers[self.powers[:, -1] > 0]
        while True:
            left = powers / (1 + depths[-1] * powers)
            rarity = ((depths[-1] * powers).log1p() - depths[-1] * left).sum(-1).min()
            faded = left.sum(-1).max() * 10 ** (snr_db / 10) < LEAST_SNR
            if len(depths) > 1 and (faded or rarity > RAREST):
                break
            depths.append(float(f"{depths[-1] + STEP / left.norm(dim=-1).max():.4g}"))
        share = (1 - PLAIN_SHARE) / len(depths)
        return [[depth, share + PLAIN_SHARE * (not depth)] for depth in depths]

    def draw(self, count: int, mixture: Mixture, generator: torch.Generator) -> GivenGains:
        """The generator with which the link draws ``count`` transmissions from the mixture."""
        depths, shares = torch.tensor(mixture, dtype=torch.float64).T
        streams, size, _ = self.modes.shape
        gains = torch.randn(count, size, dtype=torch.complex128, generator=generator)
        # Evenly spread from a random start, so that even a few frames have plain ones among them.
        start = torch.rand((), dtype=torch.float64, generator=generator)
        places = (start + GOLDEN * torch.arange(count, dtype=torch.float64)) % 1
        depth = depths[torch.bucketize(places, shares.cumsum(0)[:-1] / shares.sum())]
        stream = torch.randint(streams, (count, 1), generator=generator)
        each = depth[:, None] * (stream == torch.arange(streams))
        change = (1 + each[..., None] * self.powers).rsqrt() - 1
        moved = (change * self._along_modes(gains)).flatten(1) @ self._columns.T
        return GivenGains.of(gains + moved, generator)

    def densities(self, gains: Tensor, mixture: Mixture) -> Tensor:
        """``[B, depths]``: the density of each depth at ``gains`` ``[B, D]``, over the true one."""
        depths = torch.tensor(mixture, dtype=torch.float64)[:, 0]
        energies = (squared_magnitude(self._along_modes(gains)) * self.powers).sum(-1)
        scales = (self.powers[..., None] * depths).log1p().sum(1)
        return (scales - energies[..., None] * depths).exp().mean(1)

    def weights(self, given: GivenGains, mixture: Mixture) -> Tensor:
        """``[B]``, rounded to single precision so that they are the same on every worker."""
        shares = torch.tensor(mixture, dtype=torch.float64)[:, 1]
        return (shares.sum() / (self.densities(given.gains, mixture) @ shares)).float().double()

    @cached_property
    def _columns(self) -> Tensor:
        return self.modes.transpose(0, 1).flatten(1)

    def _along_modes(self, gains: Tensor) -> Tensor:
        return (gains @ self._columns.conj()).unflatten(1, self.powers.shape)


def weighted_channels(
    link: Link, draws: int, step: int, snr_db: float, generator: torch.Generator
) -> Iterator[tuple[Channel, Tensor]]:
    """True channels for any SNR up to this, ``step`` at a time; plain ones if they cannot fade."""
    link = twin(link.with_code(None), csi=ImperfectCSI())
    try:
        fades = Fades.of(link)
        mixture = fades.even_mixture(snr_db)
    except CannotWeight:
        fades = None
    for start in range(0, draws, step):
        count = min(step, draws - start)
        given = fades.draw(count, mixture, generator) if fades else None
        with evaluating(link):
            channel = link(count, snr_db, given or generator).channel
        if fades and given:
            generator.set_state(given.get_state())
        yield channel, fades.weights(given, mixture) if fades and given else torch.ones(count)
