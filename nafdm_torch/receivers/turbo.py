"""Passes between a detector and the decoder."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.detectors.common.detection import Detection, Layer
from nafdm_torch.detectors.common.learned import per_layer
from nafdm_torch.detectors.common.priors import MAX_PRIOR
from nafdm_torch.detectors.common.weights import StoredDetector
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.metering import charged, free
from nafdm_torch.receivers.adapter import Reception
from nafdm_torch.receivers.stage import Detect, Stage


class TurboReceiver(Stage):
    """Detects and decodes in passes. Each hands the other only what it did not get from it.

    A codeword leaves once its parity holds. The answer has the information bits in ``payload``,
    and the decoder's a-posteriori logits. Round a :class:`Receiver` with joint estimation, what
    the decoder knows also goes into the next estimate of the channel.

    Learned for each pass: the scale on the detector's logits; and from the second on, the scale on
    the decoder's and the damping, which is the new prior's share. The loss is on what the decoder
    is handed. Gradients through the decoder itself are too erratic on failed codewords to help.

    Args:
        link: With a code.
        detector: One that takes ``prior``, or a stage round such a one. Passes run outside all
            other stages, however they are nested.
        passes: The most that a codeword gets.
        prior_scale: Start value of the scale on the decoder's logits; one number, or one for each
            pass but the first.
    """

    role, needs = "passes", "code"
    stored_keys = ("passes",)

    def __init__(
        self,
        link: Link,
        detector: nn.Module,
        passes: int = 4,
        prior_scale: float | Sequence[float] = 0.8,
    ) -> None:
        count = checks.whole_number("passes", passes, 1, checks.MAX_LAYERS)
        if link.code is None:
            raise InputError(f"passes={passes} needs a code; set code=ldpc")
        super().__init__(link, detector)
        self.code = link.code
        if count > 1 and not self._core.takes_prior:
            raise InputError(
                f"passes={passes} needs a detector that takes a prior, such as mmse, unfolded_ep, "
                f"windowed_ep or beam_search; {self._core.name} takes none"
            )
        self.log_detector_scale = per_layer("detector_scale", 1.0, count)
        self.log_prior_scale = per_layer("prior_scale", prior_scale, count - 1)
        self.log_damping = per_layer("damping", 1.0, count - 1)

    def goes_round(self, other: Stage) -> bool:
        return True

    def mismatches(self, name: str, link: Link) -> Iterator[str]:
        yield from super().mismatches(name, link)
        if link.code is None or link.code.describe() != self.code.describe():
            yield "another code"

    def check_batch(self, shape: torch.Size, frame: torch.Size) -> None:
        """The frames of a codeword are the last batch axis."""
        if shape[-1:] != (frames := self.code.length // self.code.frame_bits,):
            wanted = ", ".join(map(str, (frames, *frame)))
            raise InputError(
                f"received has shape {[*shape, *frame]}, but a codeword is [..., {wanted}]"
            )

    def take_values(self, stored: StoredDetector) -> None:
        """With fewer passes than were trained, those of the first ones."""
        own = dict(self.named_parameters(recurse=False))
        first = {name: stored.state[name][: len(own[name])] for name in own.keys() & stored.state}
        super().take_values(replace(stored, state=first))

    def run(self, seen: Reception, detect: Detect, trace: bool) -> Detection:
        """With ``trace``, each pass has two layers: what the decoder was handed, and its answer."""
        if seen.prior is not None:
            raise InputError("passes take no prior, since the decoder gives them theirs")
        qam, scales = self.constellation, self.log_detector_scale.exp()
        frames, like = self.code.length // self.code.frame_bits, seen.received.real
        active = torch.arange(len(like), device=like.device)
        layers, estimate = [], None
        latest: dict[str, Any] = {}
        # Values that no codeword of the batch reaches get a gradient too, of zero.
        nothing = 0 * torch.cat([*self.parameters(recurse=False)]).sum().to(like)
        for number, scale in enumerate(scales):
            if len(active) or not number:
                found = detect(seen, False)
                own = found.logits if seen.prior is None else found.logits - seen.prior
                handed = scale.to(own) * own
                with charged(free):  # A detector without passes is counted without its decoder too.
                    decoded = self.code.decode_soft(handed.unflatten(0, (-1, frames)))
                logits = decoded.logits.flatten(0, 1)
                parts = {"handed": handed, "logits": logits, "payload": decoded.payload}
                if found.budget_hit is not None:
                    parts["budget_hit"] = found.budget_hit
                if found.channel is not None and found.noise_var is not None:
                    estimate = found.channel
                    parts |= {"taps": estimate.taps, "noise_var": found.noise_var}
                words = active[::frames] // frames
                for key, part in parts.items():
                    rows = words if key == "payload" else active
                    latest[key] = latest[key].index_put((rows,), part) if number else part
                if number + 1 < len(scales):
                    prior = self._next_prior(number, decoded.extrinsic.flatten(0, 1), seen.prior)
                    failed = (~decoded.valid).repeat_interleave(frames)
                    active, seen = active[failed], seen._replace(prior=prior).part(failed)
            for key in ("handed", "logits") if trace else ():
                soft = qam.soft_symbols(latest[key])
                layers.append(Layer(latest[key] + nothing, soft, key == "handed"))
        logits = latest["logits"]
        return Detection(
            qam.decide(logits),
            (logits > 0).to(torch.int8),
            logits,
            tuple(layers),
            budget_hit=latest.get("budget_hit"),
            channel=None if estimate is None else estimate.with_taps(latest["taps"]),
            noise_var=latest.get("noise_var"),
            payload=latest["payload"],
        )

    def _next_prior(self, number: int, extrinsic: Tensor, prior: Tensor | None) -> Tensor:
        scale, damping = self.log_prior_scale[number].exp(), self.log_damping[number].exp()
        target = (scale.to(extrinsic) * extrinsic).clamp(-MAX_PRIOR, MAX_PRIOR)
        before = torch.zeros_like(target) if prior is None else prior
        return before.lerp(target, damping.to(target))
