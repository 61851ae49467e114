"""Sequential redetection of the least reliable symbols, and the logits that follow from it."""

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import squared_magnitude

METRICS = ("paper", "time")


def redetection_count(redetect: int | None, waveform: Waveform) -> int:
    size = waveform.num_subcarriers
    return size if redetect is None else checks.whole_number("redetect", redetect, 0, size)


def redetect_symbols(
    waveform: Waveform,
    constellation: Constellation,
    received: Tensor,
    channel: Channel,
    noise_var: Tensor,
    last: Layer,
    count: int,
    metric: str,
) -> Layer:
    """Give the ``count`` symbols of highest variance, in turn, the point that fits r best.

    A redetected symbol's logits are its metric differences over the noise variance, with the
    other symbols held fixed. Where the frame's final residual has more power than the noise,
    that takes the noise's place: the frame is then known to hold an error.

    Args:
        received: ``[B, N]`` or ``[B, R, N]``.
        noise_var: ``[B]``.
        last: The stage to improve on. Symbols that are not redetected keep its logits.
        metric: ``"paper"`` for |y - H_eff x|^2, or ``"time"`` for |r - H_T A^H x|^2.
    """
    qam = constellation
    symbols = qam.decide(last.logits)
    variance = qam.log_variance(last.logits.detach())
    order = variance.argsort(dim=-1, descending=True, stable=True)[:, :count]
    system = LinearSystem(waveform, channel)
    residual, columns = received - system.apply(symbols), system.columns(order)
    if metric == "paper":
        residual, columns = waveform.demodulate(residual), waveform.demodulate(columns)
    residual, columns = residual.flatten(1), columns.flatten(2)
    energies = squared_magnitude(columns).sum(-1, keepdim=True)

    found, pulls = [], []
    turns = zip(columns.unbind(1), energies.unbind(1), symbols.gather(1, order).T, strict=True)
    for column, energy, current in turns:
        pull = energy * current[:, None] + (column.conj() * residual).sum(-1, keepdim=True)
        scores = qam.level_scores(qam.to_axes(pull), energy[..., None])
        logits = qam.bit_logits(scores, max_log=True)
        residual = residual - column * (qam.decide(logits) - current[:, None])
        found.append(logits)
        pulls.append(pull / energy.clamp_min(1e-20))

    scale = torch.maximum(noise_var, squared_magnitude(residual).sum(-1) / system.num_observations)
    update = torch.stack(found, dim=1) / scale[:, None, None]
    logits = last.logits.unflatten(-1, (-1, qam.bits_per_symbol))
    logits = logits.scatter(1, order[..., None].expand_as(update), update).flatten(1)
    return Layer(logits, last.equalized.scatter(1, order, torch.cat(pulls, dim=1)))


class Calibration(nn.Module):
    """Learns how far to trust a redetected bit, and never changes its sign.

    Redetection holds the other symbols fixed, so it is too sure where errors come in groups. The
    confidence becomes c log(1 + (a |after| + b agreement) / c), where agreement is what the last
    layer had in favour of the same decision.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_weights = nn.Parameter(torch.tensor([0.5, 0.5, 20.0]).log())

    def forward(self, before: Layer, after: Layer) -> Layer:
        own, earlier, knee = self.log_weights.to(after.logits).exp()
        sign = after.logits.sign()
        evidence = own * after.logits.abs() + earlier * (sign * before.logits).relu()
        return Layer(sign * knee * torch.log1p(evidence / knee), after.equalized)
