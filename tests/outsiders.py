"""One part of each kind, as a researcher writes it: on public names, and without our habits."""

import torch
from support import DOUBLE, seeded
from torch import nn

import nafdm_torch as nt
from nafdm_torch.receivers import ChannelEstimate, ChannelEstimator


def unitary(size, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.linalg.qr(torch.randn(size, size, dtype=torch.complex128, generator=generator)).Q


class Shuffled(nt.NAFDM):
    """Derived from ours, whose kernels and closed forms then no longer hold."""

    def order(self):
        return torch.arange(self.num_subcarriers) * 7 % self.num_subcarriers

    def modulate(self, symbols):
        return super().modulate(symbols[..., self.order()])

    def demodulate(self, samples):
        return super().demodulate(samples)[..., self.order().argsort()]


class ByMatrix(nt.Waveform):
    """Its matrix is a plain attribute, and by default a new one each time."""

    def __init__(self, matrix=None, learns=False):
        super().__init__(32)
        matrix = unitary(32, int(torch.randint(99, ()))) if matrix is None else matrix
        self.table = nn.Parameter(matrix.clone()) if learns else matrix

    def modulate(self, symbols):
        return symbols @ self.table.to(symbols.dtype)

    def demodulate(self, samples):
        return samples @ self.table.to(samples.dtype).mH


class Mixed(nt.Waveform):
    """Modules as arguments: one of ours, and one of torch's."""

    def __init__(self, carrier, layer):
        super().__init__(carrier.num_subcarriers)
        self.inner, self.mixer = carrier, layer

    def modulate(self, symbols):
        return self.inner.modulate(symbols @ self.mixer.weight.to(symbols.dtype))

    def demodulate(self, samples):
        return self.inner.demodulate(samples) @ self.mixer.weight.to(samples.dtype).mH


def mixed():
    layer = nn.Linear(32, 32, bias=False, dtype=torch.complex64)
    layer.weight.data = unitary(32).to(torch.complex64)
    return Mixed(nt.NAFDM(), layer)


class Turned(nt.QAM):
    factor = complex(0.8, 0.6)

    def map(self, bits, dtype=None):
        return super().map(bits, dtype) * self.factor


class LearnedPoints(nt.QAM):
    def __init__(self, order=4):
        super().__init__(order)
        self.table = nn.Parameter(nt.QAM(order).points * complex(0.8, 0.6))

    def map(self, bits, dtype=None):
        places = 2 ** torch.arange(self.bits_per_symbol - 1, -1, -1)
        index = (bits.long().unflatten(-1, (-1, self.bits_per_symbol)) * places).sum(-1)
        return self.table[index].to(dtype or torch.complex64)


class NoisePilot(nt.Pilot):
    def place(self, waveform, spread):
        return unitary(waveform.num_samples)[0].sgn(), torch.arange(2, waveform.num_subcarriers)


class Echo(nt.DoublySelectiveChannel):
    """Derived from ours, with a method that the link's kernel would pass by."""

    def channel_of(self, gains, dopplers, num_samples):
        return super().channel_of(gains, -dopplers, num_samples)


class TwoRay(nt.ChannelModel):
    def sample(self, batch_shape, num_samples, generator, dtype=torch.complex64):
        turn = torch.rand(*batch_shape, 2, generator=generator)
        gains = (torch.exp(2j * torch.pi * turn) * torch.tensor([0.8, 0.6])).to(dtype)
        return nt.Channel.from_paths(gains, self.delays(num_samples), [1.0, -1.0], num_samples)

    def delays(self, num_samples):
        return [0, 3]

    def max_doppler(self):
        return 1.0


class Gain(nn.Module):
    def __init__(self, size=1.0, turn=0.0):
        super().__init__()
        self.size, self.turn = size, turn

    def forward(self, samples):
        return samples * torch.polar(torch.tensor(self.size), torch.tensor(self.turn))


class Ridge(ChannelEstimator):
    def __init__(self, start=10.0):
        super().__init__()
        self.log_load = nn.Parameter(torch.tensor(start).log())

    def forward(self, evidence, basis):
        load = self.log_load.exp() * torch.eye(evidence.gram.shape[-1])
        inverse = torch.linalg.inv(evidence.gram + load)
        found = (inverse @ evidence.matched[..., None]).view(-1, *basis.shape)
        return ChannelEstimate(found, inverse.diagonal(dim1=-2, dim2=-1).real.sum(-1))


class Scaled(nn.Module):
    def __init__(self, waveform, constellation, backend="auto"):
        super().__init__()
        self.modem, self.qam, self.backend = waveform, constellation, backend
        self.log_scale = nn.Parameter(torch.zeros(()))

    def forward(self, received, channel, noise_var):
        symbols, mse = nt.equalize(self.modem, received, channel, noise_var, self.backend)
        return self.qam.demap(symbols, mse * self.log_scale.exp())


class OwnReceiver(nt.Receiver):
    """It holds our attributes, which a fingerprint takes for the user's."""


class Cautious(nt.Stage):
    """Tells what is inside of more noise than there is."""

    def __init__(self, link, detector, start=0.01):
        super().__init__(link, detector)
        self.log_extra = nn.Parameter(torch.tensor(start).log())

    def run(self, seen, detect, trace):
        return detect(seen._replace(noise_var=seen.noise_var + self.log_extra.exp()), trace)


FEW = {
    "batch_size": 16,
    "pool": 1,
    "validation_frames": 16,
    "validation_snr_db": 15,
    "keep": "last",
}


@torch.no_grad()
def answer(link, detector, snr_db=18.0, count=64):
    frames = link(count, snr_db, seeded(), DOUBLE)
    found = nt.receivers.receive(detector, link, frames)
    return found.logits, (found.bits != frames.bits).double().mean()


class Reversing(nt.Precoded):
    def precode(self, symbols):
        return super().precode(symbols).flip(-1)

    def unprecode(self, symbols):
        return super().unprecode(symbols.flip(-1))


class Diamond(nt.Constellation):
    def __init__(self, width):
        super().__init__([width, 1j, -1j, -width], learnable=True)
