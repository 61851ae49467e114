"""A convolutional denoiser behind the MMSE equaliser, trained and set against soft ID."""

import torch
from torch import nn

import nafdm_torch as nt


class ConvDenoiser(nn.Module):
    """Reads each symbol's bits from its equalised neighbours, which hold the interference."""

    def __init__(self, waveform, constellation, width=48):
        super().__init__()
        self.waveform, self.width = waveform, width
        layers = [nn.Conv1d(3, width, 15, padding="same"), nn.BatchNorm1d(width), nn.GELU()]
        for _ in range(3):
            layers += [nn.Conv1d(width, width, 5, padding="same"), nn.BatchNorm1d(width), nn.GELU()]
        head = nn.Conv1d(width, constellation.bits_per_symbol, 1)
        self.layers = nn.Sequential(*layers, nn.Dropout(0.02), head)

    def forward(self, received, channel, noise_var):
        symbols, mse = nt.equalize(self.waveform, received, channel, noise_var)
        features = torch.stack([symbols.real, symbols.imag, mse.sqrt().expand(symbols.shape)], 1)
        return self.layers(features).mT.flatten(1)  # Logits, symbol by symbol.


if __name__ == "__main__":
    torch.manual_seed(0)
    waveform, qam = nt.NAFDM(), nt.QAM(4)
    link, network = nt.Link(waveform, qam), ConvDenoiser(waveform, qam)
    nt.train(link, network, (10, 25), steps=600, lr=0.01, output_dir="runs/denoiser/train")
    rivals = {"denoiser": network, "soft_id": nt.SoftID(waveform, qam)}
    results = nt.evaluate(link, rivals, range(5, 31, 5), output_dir="runs/denoiser")
    for name in rivals:
        print(f"{name}: BER 1e-3 at {results.snr_at(name, 1e-3):.1f} dB")
    nt.plot(results, style="ieee").figure.savefig("runs/denoiser/column.pdf")
