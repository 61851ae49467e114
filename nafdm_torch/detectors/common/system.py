"""The linear system r = F x + w that every detector solves."""

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.axes import RealSystem
from nafdm_torch.detectors.common.costs import charged_frames
from nafdm_torch.detectors.common.front_end import mmse_symbols
from nafdm_torch.detectors.common.observation import Observation, conditioned
from nafdm_torch.errors import InputError
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform


class LinearSystem:
    """F = H_T A^H, from K symbols to M observations, with any number of antennas.

    Symbols are ``[..., K]``, stream after stream, so K is T times the subcarriers. Received frames
    are ``[..., N]``, or ``[..., R, N]`` for an :class:`ArrayChannel`. Batch dimensions broadcast
    with the channel's. F is 0 on the prefixes of time slots.

    >>> from nafdm_torch import AFDM, ArrayChannel
    >>> system = LinearSystem(AFDM(8), ArrayChannel(torch.ones(5, 3, 2, 1, 8)))
    >>> system.apply(torch.ones(5, 16)).shape, system.gram().shape
    (torch.Size([5, 3, 8]), torch.Size([5, 16, 16]))
    """

    def __init__(self, waveform: Waveform, channel: Channel) -> None:
        if not isinstance(channel, Channel):
            raise InputError(f"channel is a {type(channel).__name__}, but must be a Channel")
        if channel.num_samples != (size := waveform.num_samples):
            raise InputError(f"the channel has {channel.num_samples} samples, the waveform {size}")
        self.waveform, self.channel = waveform, waveform.behind_prefix(channel)

    @property
    def num_streams(self) -> int:
        return self.channel.num_streams

    @property
    def num_symbols(self) -> int:
        """K."""
        return self.num_streams * self.waveform.num_subcarriers

    @property
    def num_observations(self) -> int:
        """M."""
        return self.channel.num_antennas * self.channel.num_samples

    def apply(self, symbols: Tensor) -> Tensor:
        """F x: the frames that these symbols are received as, without noise."""
        checks.last_dimension("symbols", symbols, self.num_symbols)
        by_stream = symbols.unflatten(-1, (*self.channel.sent_shape[:-1], -1))
        return self.channel.apply(self.waveform.modulate(by_stream))

    def adjoint(self, received: Tensor) -> Tensor:
        """F^H r, ``[..., K]``: the matched filter, which combines the antennas."""
        by_stream = self.waveform.demodulate(self.channel.adjoint(received))
        return by_stream.flatten(-len(self.channel.sent_shape))

    def matrix(self) -> Tensor:
        """F, ``[..., M, K]``. Its rows go antenna after antenna."""
        taps = self.channel.taps
        modulation = self.waveform.matrix(taps.dtype).to(taps.device).mH
        by_stream = self.channel.matrix().unflatten(-1, (self.num_streams, -1))
        return (by_stream @ modulation).flatten(-2)

    def gram(self) -> Tensor:
        """F^H F, ``[..., K, K]``."""
        matrix = self.matrix()
        return matrix.mH @ matrix

    def over_axes(
        self, received: Tensor, noise_var: Tensor, constellation: Constellation
    ) -> RealSystem:
        """The same link in real numbers, for a flat batch."""
        return RealSystem.of(self.matrix(), received.flatten(1), noise_var, constellation)

    def columns(self, index: Tensor) -> Tensor:
        """The frames that the symbols ``index`` ``[..., C]`` arrive as, each alone and at 1."""
        size, channel = self.waveform.num_subcarriers, self.channel
        distinct, which = (index % size).unique(return_inverse=True)
        sent = self.waveform.subcarriers(distinct, channel.taps.dtype)[which]
        if len(channel.sent_shape) > 1:
            streams = torch.arange(self.num_streams, device=index.device)
            sent = sent[..., None, :] * (index[..., None] // size == streams)[..., None]
        return channel[..., None].apply(sent)

    def per_symbol(self, values: Tensor) -> Tensor:
        """A value for each stream ``[..., T]``, in a shape that broadcasts against the symbols."""
        if values.shape[-1] == 1:
            return values
        return values.repeat_interleave(self.waveform.num_subcarriers, -1)

    @as_written
    def equalize(
        self,
        received: Tensor,
        noise_var: Tensor | float,
        variance: Tensor | None = None,
        backend: str = "auto",
    ) -> tuple[Tensor, Tensor]:
        """The paper's x_bar = A (H_T^H H_T + sigma^2 I)^-1 H_T^H r, and the error that it leaves.

        With K symbols in N samples, sigma^2 and A are scaled by K / N, so that a symbol has the
        gain that it would have in the paper's frame.

        Values and gradients take O(N L^2) for L taps, with no N x N matrix. The work stays on the
        tensors' device.

        Args:
            received: Time samples r without the prefix.
            noise_var: sigma^2 per complex sample, a float or ``[...]``.
            variance: Of each stream's symbols, ``[..., T]``, where it is not 1: after cancelling
                their means, for example.
            backend: ``"auto"`` takes the compiled kernel on the CPU; ``"torch"`` never does.

        Returns:
            x_bar ``[..., K]``, which still holds the ICI and has the mean gain 1 - mse, and the
            mean squared error of each stream's time samples over their variance, ``[..., T]``.
            Both have the precision of ``received``.
        """
        channel, scales = self.channel, None
        if variance is not None:
            checks.last_dimension("variance", variance, self.num_streams)
            noise_var = noise_var / (mean := variance.mean(-1))
            if self.num_streams > 1:
                scales = (variance / mean[..., None]).sqrt()
                channel = channel.with_taps(channel.taps * scales[..., None, :, None, None])
        backend = checks.one_of("backend", backend, ("auto", "torch"))
        shape, seen = Observation.of(channel.num_samples, received, channel, noise_var)
        with charged_frames(self.waveform, seen.channel, lambda steps: steps.equalizer):
            seen, delicate = conditioned(seen)
            symbols, mse = seen.by_precision(
                delicate, lambda part, _: mmse_symbols(self.waveform, part, backend)
            )
        symbols = symbols.reshape(*shape, self.num_symbols)
        if scales is not None:
            symbols = symbols * self.per_symbol(scales.to(mse))
        return symbols, mse.reshape(*shape, self.num_streams)


def equalize(
    waveform: Waveform,
    received: Tensor,
    channel: Channel,
    noise_var: Tensor | float,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """Short for :meth:`LinearSystem.equalize`.

    >>> from nafdm_torch import AFDM
    >>> symbols, mse = equalize(AFDM(8), torch.ones(5, 8), Channel(torch.ones(1, 8)), 0.25)
    >>> symbols.shape, round(mse[0].item(), 3)
    (torch.Size([5, 8]), 0.2)
    """
    return LinearSystem(waveform, channel).equalize(received, noise_var, backend=backend)
