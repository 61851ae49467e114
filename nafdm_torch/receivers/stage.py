"""The contract of the stages that go round a detector, and their place in a weights file."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from nafdm_torch.channels import Channel
from nafdm_torch.coding import LDPCCode
from nafdm_torch.constellation import Constellation
from nafdm_torch.description import Described, locate
from nafdm_torch.detectors.common.blueprints import in_form_of
from nafdm_torch.detectors.common.detection import Detection
from nafdm_torch.detectors.common.matching import refuse_mismatch
from nafdm_torch.detectors.common.observation import Observation, flat_frames
from nafdm_torch.detectors.common.priors import flat_prior
from nafdm_torch.detectors.common.weights import (
    StoredDetector,
    built_as_stored,
    identify,
    same_shapes,
)
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.receivers.adapter import Adapter, Reception
from nafdm_torch.receivers.assumed import described_link
from nafdm_torch.stock import may_stand_in
from nafdm_torch.transmitter import HasTransmitter
from nafdm_torch.waveforms import Waveform

SHIPPED = Path(__file__).parent / "shipped"
INNER = "detector"

#: All that is inside a stage, called as ``detect(seen, trace)``.
Detect = Callable[[Reception, bool], Detection]


class Stage(Described, HasTransmitter):
    """Goes round a detector, or round another stage. A subclass writes :meth:`run`.

    Stages run from the outside in, as they were nested, unless one ``goes_round`` another. The
    whole is called as the detector inside is, or as ``(received, noise_var)`` if a stage estimates
    the channel.

    Args:
        link: The one that it is for.
        detector: Any module that ``evaluate`` takes.
    """

    #: What it does. A receiver has one stage at the most in each role that has a name.
    role: ClassVar[str] = ""
    #: The part of a link's description that it cannot be rebuilt without.
    needs: ClassVar[str] = "waveform"
    #: The options in a file that its constructor is given again. None is all of them.
    stored_keys: ClassVar[tuple[str, ...] | None] = None
    is_stage = True

    def __init__(self, link: Link, detector: nn.Module) -> None:
        super().__init__()
        refuse_mismatch(type(detector).__name__, detector, link)
        if self.role and (other := stage_for(self.role, detector)):
            raise InputError(
                f"a {type(other).__name__} cannot go inside another stage of {self.role}; keep "
                "one, and raise its number of estimates, turns or passes"
            )
        self.waveform, self.constellation = link.waveform, link.constellation
        self.layout, self.antennas, self.detector = link.layout, link.antennas, detector
        self._core = Adapter(innermost(detector))
        self.needs_channel = self.role != "estimation" and Adapter(detector).needs_channel
        self.options[INNER] = identify(detector, with_weights=False)
        self.training = detector.training

    def run(self, seen: Reception, detect: Detect, trace: bool) -> Detection:
        """The answer for the data of a flat batch, from any number of calls of ``detect``.

        Args:
            seen: The frames. Hand on ``seen._replace(...)``, or ``seen.part(rows)`` for some.
            detect: The stages inside this one, and the detector.
            trace: Whether the answer must have ``layers``, for a training to put its loss on.
        """
        raise NotImplementedError

    def goes_round(self, other: "Stage") -> bool:
        """Whether it runs outside ``other``, even where it was nested inside."""
        return False

    def check_batch(self, shape: torch.Size, frame: torch.Size) -> None:
        """Refuse a batch shape that it cannot work on."""

    def forward(
        self,
        received: Tensor,
        *known: Any,
        trace: bool = False,
        prior: Tensor | None = None,
        **named: Any,
    ) -> Detection:
        """Detect frames. The answer is for their data.

        Args:
            received: Time samples without the prefix: ``[..., N]``, or ``[..., R, N]`` on an array.
            known: ``channel, noise_var`` as for a detector. With estimation, ``noise_var`` alone;
                without that, it is estimated for each frame.
            trace: Also return the answer after each step of the outermost stage.
            prior: Logits for the data, which the detector must be able to take.
        """
        stages, core = self.in_order()
        # Passes alone never look at the samples, so the pilot can stay out of those.
        has_pilot = any(stage.role != "passes" for stage in stages) or not self.needs_channel
        shape, seen = self.flat(received, *known, prior=prior, has_pilot=has_pilot, **named)
        detect: Detect = core
        for stage in reversed(stages):
            stage.check_batch(shape, seen.received.shape[1:])
            detect = partial(_through, stage, detect)
        return detect(seen, trace).unflattened(shape)

    def in_order(self) -> tuple[list["Stage"], Adapter]:
        """The stages as they run, and what is inside the last.

        One with hooks or a ``forward`` of its own is called through that, as a detector is.
        """
        stages, inner = [self], self.detector
        while isinstance(inner, Stage) and may_stand_in(inner, ["forward"]):
            if inner._forward_hooks or inner._forward_pre_hooks:
                break
            place = next((n for n, outer in enumerate(stages) if inner.goes_round(outer)), None)
            stages.insert(len(stages) if place is None else place, inner)
            inner = inner.detector
        return stages, self.adapted(inner)

    def adapted(self, inner: nn.Module) -> Adapter:
        return self._core if self._core.module is inner else Adapter(inner)

    def flat(
        self,
        received: Tensor,
        *known: Any,
        prior: Tensor | None = None,
        has_pilot: bool = True,
        **named: Any,
    ) -> tuple[torch.Size, Reception]:
        """The batch shape of the arguments of :meth:`forward`, and their checked frames."""
        names = ("channel", "noise_var") if self.needs_channel else ("noise_var",)
        given: Any = dict(zip(names, known, strict=False)) | named
        sender, size = self.transmitter, self.waveform.num_samples
        channel, noise_var = given.get("channel"), given.get("noise_var")
        if self.needs_channel and (noise_var is None or not isinstance(channel, Channel)):
            raise InputError("a stage round a detector takes (received, channel, noise_var)")
        if len(known) > len(names) or given.keys() - {*names} or isinstance(noise_var, Channel):
            way = "is not handed the channel; call it" if len(names) == 1 else "is called"
            raise InputError(f"a {type(self).__name__} {way} as (received, {', '.join(names)})")
        if channel is None:
            frame = (self.antennas.receive, size) if self.antennas.is_array else (size,)
            variance = 0 if noise_var is None else noise_var
            shape, received, variance = flat_frames(frame, received, variance)
            noise_var = None if noise_var is None else variance
        else:
            channel = self.waveform.behind_prefix(channel)
            shape, frames = Observation.of(size, received, channel, noise_var)
            framing = sender.framing if has_pilot else None
            received, channel, noise_var = framing.with_pilot(*frames) if framing else frames
        if not received.sum().isfinite():
            raise InputError("received holds NaN or infinite values")
        if prior is not None:
            width = sender.data_symbols * self.constellation.bits_per_symbol
            prior = flat_prior(prior, shape, width, received.real)
        received = self.waveform.without_prefixes(received) if has_pilot else received
        return shape, Reception(sender, received, noise_var, channel, prior, False, has_pilot)

    def mismatches(self, name: str, link: Link) -> Iterator[str]:
        """What it was built for that the link lacks. Estimation needs the same antennas too."""
        ours, theirs = (f"{a.receive} x {a.transmit}" for a in (self.antennas, link.antennas))
        if ours != theirs and not self.needs_channel:
            raise InputError(
                f"the receiver {name} was built for {ours} antennas, but the link has {theirs}; "
                "build it on that link"
            )
        if self.layout and not (link.layout and self.layout.sends_as(link.layout)):
            yield "another pilot"

    def own_parameters(self) -> list[nn.Parameter]:
        """Without those of the detector and the transmitter."""
        return list(_own(dict(self.named_parameters())).values())

    @classmethod
    def pretrained(cls, link: Link, detector: nn.Module, *arguments: Any, **options: Any) -> Self:
        """With the values shipped for such a detector and link; hand-set if there are none."""
        stage = cls(link, detector, *arguments, **options)
        for path in sorted(SHIPPED.glob("*.pt")):
            stored = StoredDetector.read(path)
            shipped = _kind(stored.detector, stored.trained_for)
            if shipped == _kind(stage.describe(), link.describe()) and stage.fits(stored):
                stage.take_values(stored)
        return stage

    def fits(self, stored: StoredDetector) -> bool:
        own = _own(self.state_dict(keep_vars=True))
        return same_shapes(own, in_form_of(own, _own(stored.state)))

    def take_values(self, stored: StoredDetector) -> None:
        """Those of this stage, without the detector's."""
        if not self.fits(stored):
            held, sizes = stored.detector, ("estimates", "passes", "turns", "hidden")
            own = [f"{key}={held[key]}" for key in sizes if key in held]
            if any(name.startswith("estimator.") for name in (*stored.state, *self.state_dict())):
                own.append(f"the estimator {held['estimator']['class']}, as it was sized then")
            cause = " and ".join(own) or "other sizes"
            raise InputError(f"the weights in {stored.path} do not fit: trained with {cause}")
        self.load_state_dict(_own(stored.state), strict=False)

    @classmethod
    def from_stored(
        cls, stored: StoredDetector, waveform: Waveform, qam: Constellation, **options: Any
    ) -> nn.Module:
        """For ``load_detector``, whose ``options`` go to the detector in the middle."""
        *stages, last = nested(stored)
        sent, needs = stored.trained_for, {locate(one.detector["class"]).needs for one in stages}
        for part in needs - sent.keys():
            # No description is enough to build a radio's blocks again.
            other = ", or save it with trained_for=link.describe()" * (part != "hardware")
            raise InputError(
                f"{stored.path} does not say which {part} it is for; build it yourself and call "
                f"load_weights{other}"
            )
        powers = next(filter(None, (one.detector.get("powers") for one in stages)), None)
        link = described_link(waveform, qam, sent.get("pilot"), powers, sent.get("antennas"))
        if "code" in needs:
            code = sent["code"]
            sizes = f"{code['info_bits']}/{code['length']}", code["length"], code["iterations"]
            interleaver = code.get("interleaver", "random")
            link = link.with_code(LDPCCode(link.frame_bits, *sizes, interleaver=interleaver))
        detector = built_as_stored(last, waveform, qam, **options)
        for one in reversed(stages):
            detector = locate(one.detector["class"]).as_stored(one, link, detector)
        return detector.eval()

    @classmethod
    def as_stored(cls, stored: StoredDetector, link: Link, inner: nn.Module, **given: Any) -> Self:
        """With the file's values, and with its options where none is ``given``."""
        stage = cls(link, inner, **cls.stored_options(stored, **given))
        stage.take_values(stored)
        return stage

    @classmethod
    def stored_options(cls, stored: StoredDetector, **given: Any) -> dict[str, Any]:
        """The constructor's arguments after the link and the detector, where none is ``given``."""
        keys = cls.stored_keys or [key for key in stored.detector if key not in ("class", INNER)]
        return {key: stored.detector[key] for key in keys} | given


def _through(stage: Stage, detect: Detect, seen: Reception, trace: bool) -> Detection:
    found = stage.run(seen, detect, trace)
    if not isinstance(found, Detection):
        raise InputError(
            f"{type(stage).__name__}.run returned a {type(found).__name__}, but must return a "
            "Detection, such as the one that detect gives"
        )
    return found


def stages_of(module: nn.Module) -> list[Stage]:
    """From the outside in, as they were nested."""
    return [module, *stages_of(module.detector)] if isinstance(module, Stage) else []


def stage_for(role: str, module: nn.Module) -> Any:
    """The stage in that role; None if the module has none."""
    return next((stage for stage in stages_of(module) if stage.role == role), None)


def innermost(module: nn.Module) -> nn.Module:
    """The detector in the middle of any stages."""
    return stages[-1].detector if (stages := stages_of(module)) else module


def nested(stored: StoredDetector) -> Iterator[StoredDetector]:
    """A weights file's stages from the outside in, and last its detector."""
    yield stored
    inner = stored.detector.get(INNER)
    if isinstance(inner, dict) and issubclass(locate(stored.detector.get("class", "")), Stage):
        start = f"{INNER}."
        state = {k.removeprefix(start): v for k, v in stored.state.items() if k.startswith(start)}
        described = {key: value for key, value in inner.items() if key != "layers"}
        yield from nested(replace(stored, detector=described, state=state))


def _kind(stage: dict[str, Any], link: dict[str, Any]) -> list[Any]:
    """What shipped values are chosen by."""
    classes = stage["class"], stage[INNER]["class"], link.get("pilot", {}).get("class")
    streams = link.get("antennas", {}).get("transmit", 1)
    return [*classes, stage.get("estimator"), link["modulation"]["order"], streams]


def _own(state: dict[str, Any]) -> dict[str, Any]:
    others = f"{INNER}.", "waveform.", "constellation."
    return {name: value for name, value in state.items() if not name.startswith(others)}
