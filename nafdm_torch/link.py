"""The whole transmission: bits, symbols, waveform, channel, noise."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch.channels import AWGN, Channel, ChannelModel, DoublySelectiveChannel, ImperfectCSI
from nafdm_torch.channels.noise import noise_variance
from nafdm_torch.coding import LDPCCode
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors.weights import describe_transmitter
from nafdm_torch.errors import InputError
from nafdm_torch.waveforms import Waveform


@dataclass(frozen=True)
class Frames:
    """A batch of B transmissions. On a coded link each is a codeword, ``[B, frames, ...]``.

    Attributes:
        payload: The bits that errors are counted on: information bits, or else ``bits``.
        bits: The labels of the symbols sent, ``[B, N * bits_per_symbol]``.
        received: Time samples without the prefix, ``[B, N]``.
        channel: What the receiver knows of the channel, with its estimation error.
        noise_var: ``[B]``.
    """

    payload: Tensor
    bits: Tensor
    received: Tensor
    channel: Channel
    noise_var: Tensor

    def __len__(self) -> int:
        return len(self.payload)

    def __getitem__(self, index: slice | Tensor) -> "Frames":
        return Frames(*(part[index] for part in vars(self).values()))

    def to(self, device: torch.device | str) -> "Frames":
        return Frames(*(part.to(device) for part in vars(self).values()))

    @property
    def observation(self) -> tuple[Tensor, Channel, Tensor]:
        """All that a detector may see: ``detector(*frames.observation)``."""
        return self.received, self.channel, self.noise_var


class Link(nn.Module):
    """Draws random transmissions. Gradients reach a learnable waveform through it.

    Args:
        waveform: Its prefix must cover the channel's longest delay.
        constellation: The alphabet.
        channel: The paper's by default.
        csi: The receiver's estimation error; none by default.
        code: Spreads each codeword over several frames; uncoded by default.
    """

    def __init__(
        self,
        waveform: Waveform,
        constellation: QAM,
        channel: ChannelModel | None = None,
        csi: ImperfectCSI | None = None,
        code: LDPCCode | None = None,
    ) -> None:
        super().__init__()
        self.waveform, self.constellation, self.code = waveform, constellation, code
        self.channel = DoublySelectiveChannel() if channel is None else channel
        self.csi = ImperfectCSI() if csi is None else csi
        self.noise = AWGN()
        size = waveform.num_subcarriers
        self.frame_bits = size * constellation.bits_per_symbol
        longest = max(self.channel.delays(size))
        if waveform.cp_length < longest:
            raise InputError(
                f"waveform.cp_length={waveform.cp_length} is shorter than the channel's longest "
                f"delay ({longest} samples); set it to {longest} or more"
            )
        if code is not None and code.frame_bits != self.frame_bits:
            raise InputError(
                f"the code was built for frames of {code.frame_bits} bits, "
                f"but this link's hold {self.frame_bits}"
            )

    @property
    def payload_bits(self) -> int:
        """Bits that errors are counted on, in one frame or codeword."""
        return self.frame_bits if self.code is None else self.code.info_bits

    @property
    def frames_per_block(self) -> int:
        return 1 if self.code is None else self.code.length // self.frame_bits

    @property
    def code_rate(self) -> float:
        return 1.0 if self.code is None else self.code.info_bits / self.code.length

    @property
    def snr_over_ebn0_db(self) -> float:
        """Es/N0 - Eb/N0 in dB. Neither the prefix's energy nor alpha enters."""
        return 10 * math.log10(self.code_rate * self.constellation.bits_per_symbol)

    @property
    def title(self) -> str:
        """Such as ``nAFDM (alpha 0.85), N = 32, 4QAM, 4-path channel``."""
        waveform, alpha = self.waveform, self.waveform.value("alpha")
        parts = [
            waveform.name + (f" (alpha {alpha:.4g})" if alpha < 1 else ""),
            f"N = {waveform.num_subcarriers}",
            self.constellation.name,
            self.channel.name,
            f"kappa {self.csi.kappa:g}" if self.csi.kappa else "",
            f"LDPC ({self.code.length}, {self.code.info_bits})" if self.code else "",
        ]
        return ", ".join(filter(None, parts))

    def describe(self) -> dict[str, Any]:
        """All that the frames depend on, apart from seed and SNR."""
        return describe_transmitter(self.waveform, self.constellation) | {
            "channel": self.channel.describe(),
            "csi": self.csi.describe(),
            "code": None if self.code is None else self.code.describe(),
        }

    def forward(
        self,
        batch_size: int,
        snr_db: Tensor | float,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Frames:
        """Draw ``batch_size`` frames or codewords at Es/N0 ``snr_db``, a float or ``[B]``."""
        device = self.waveform.device
        payload = _random_bits(batch_size, self.payload_bits, generator).to(device)
        bits = payload if self.code is None else self.code.encode(payload)
        shape, size = bits.shape[:-1], self.waveform.num_subcarriers
        snr_db = torch.as_tensor(snr_db, dtype=torch.float64).expand(batch_size)
        noise_var = torch.as_tensor(noise_variance(snr_db)).to(device, dtype.to_real())
        if self.code is not None:
            noise_var = noise_var[:, None].expand(shape)
        channel = self.channel.sample(shape, size, generator, dtype).to(device)
        samples = self.waveform.modulate(self.constellation.map(bits, dtype))
        received = self.noise(channel.apply(samples), noise_var, generator)
        return Frames(payload, bits, received, self.csi(channel, generator), noise_var)


def _random_bits(rows: int, count: int, generator: torch.Generator) -> Tensor:
    """Eight bits from each draw, since the generator is the slow part."""
    shape, device = (rows, -(-count // 8), 1), generator.device
    octets = torch.randint(256, shape, dtype=torch.uint8, generator=generator, device=device)
    bits = (octets >> torch.arange(8, dtype=torch.uint8, device=device)) & 1
    return bits.flatten(1)[:, :count].to(torch.int8)
