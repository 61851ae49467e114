"""The Lightning module: any detector, on frames that follow from the step."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from itertools import repeat
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from nafdm_torch import checks
from nafdm_torch.analysis.emissions import frames_papr_db
from nafdm_torch.description import describe_callable, plain
from nafdm_torch.detectors import Layer
from nafdm_torch.detectors.common.weights import identify
from nafdm_torch.errors import InputError
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.receivers.adapter import Adapter, prepare
from nafdm_torch.receivers.labels import channel_to_estimate
from nafdm_torch.receivers.stage import innermost
from nafdm_torch.streams import (
    PEAKS,
    RANGE_POSITIONS,
    Stream,
    generator_for,
    lending_global_generators,
    network_seed,
)
from nafdm_torch.training import decisions, losses, optimizers
from nafdm_torch.training.ranges import check_ranges, varied
from nafdm_torch.training.settings import DataSettings, OptimizerSettings, ValidationSettings
from nafdm_torch.training.stored import StoredFrames, content_digest
from nafdm_torch.training.stream import training_batch
from nafdm_torch.training.validation import Validation, ValidationSet, is_regular

PENALTY_SYMBOLS = 2**15


class DetectorTraining(LightningModule):
    """Minimises the loss at the detector's output and its supervised stages.

    :class:`NMSE` is put on each of a receiver's estimates instead, and :class:`Misfit` on a
    compensator's turns. Either then ranks the weights too.

    The frames, and whatever the network draws, follow from the seed and the step, so a resumed run
    repeats an unbroken one exactly. Callbacks can monitor ``validation_score``,
    ``loss/validation``, ``validation_ber/20_dB`` and, for a receiver, ``validation_nmse/20_dB``.

    Attributes:
        latest: The last validation.
        least_precision: Frames are cast to it, so that a seed gives the same ones in double.
    """

    least_precision = torch.complex64

    def __init__(
        self,
        link: Link,
        detector: nn.Module,
        data: DataSettings,
        optimizer: OptimizerSettings,
        seed: int = 0,
        *,
        make_optimizer: optimizers.MakeOptimizer = optimizers.OPTIMIZERS["adam"],
        make_schedule: optimizers.MakeSchedule = optimizers.Cosine,
        loss: losses.AnyLoss = losses.cross_entropy,
        loss_from_layer: int | None = None,
        stored: StoredFrames | None = None,
        allow_mismatch: bool = False,
        papr_penalty: float = 0.0,
    ) -> None:
        super().__init__()
        prepare(type(detector).__name__, detector, link, seed, allow_mismatch)
        self.link, self.detector, self.loss, self.stored = link, detector, loss, stored
        self._adapter = Adapter(detector)
        self.decides = stored is not None and stored.labels == "decisions"
        self.channel_loss = loss if isinstance(loss, losses.NMSE) else None
        self.data, self.optimizer_settings, self.seed = data, optimizer, seed
        self.make_optimizer, self.make_schedule = make_optimizer, make_schedule
        if loss_from_layer is not None:
            loss_from_layer = checks.whole_number("loss.from_layer", loss_from_layer, 1)
        self.loss_from_layer = loss_from_layer
        self.papr_penalty = checks.real_number("loss.papr_penalty", papr_penalty, 0)
        self._check()
        self.validate_on(ValidationSettings())
        self.latest = Validation(0, {}, torch.inf, torch.inf)

    @property
    def adapter(self) -> Adapter:
        return self._adapter if self._adapter.module is self.detector else Adapter(self.detector)

    def _check(self) -> None:
        link, data, size = self.link, self.data, self.link.waveform.num_subcarriers
        dense = (getattr(innermost(self.detector), "dense_matrices", None) or 0) * size**2
        streams = link.antennas.transmit
        dense *= streams * max(streams, link.antennas.receive)
        checks.fits_in_memory(
            f"a training step at num_subcarriers={size}",
            16 * data.batch_size * link.frames_per_codeword * (dense + data.pool * link.tap_values),
            "lower data.batch_size or data.pool",
        )
        if not any(p.requires_grad and p.numel() for p in self.learned()):
            raise InputError(
                f"{type(self.detector).__name__} has nothing to learn; choose an unfolded "
                "detector, or leave some of its values unfrozen"
            )
        if self.channel_loss is not None and self.adapter.needs_channel:
            raise losses.no_estimate()
        check_ranges(link, data.ranges)
        learnable = any(p.requires_grad for p in link.transmitter.parameters())
        if self.papr_penalty and not learnable:
            raise InputError(
                "loss.papr_penalty needs a transmitter that learns; set precoder=learned or "
                "modulation.learnable=true"
            )
        if isinstance(self.loss, losses.Misfit):
            self.loss.compensator_in(self.detector)
            if learnable:
                raise InputError(
                    "loss=misfit says nothing of a learnable waveform or alphabet; set loss=bce"
                )
        if self.stored is not None and (data.ranges or learnable):
            what = "a learnable waveform" if learnable else f"a range of {', '.join(data.ranges)}"
            raise InputError(f"stored frames have been sent already, so {what} has no effect")
        for name, part in {"waveform": link.waveform, "constellation": link.constellation}.items():
            held = [layer for layer in self.detector.modules() if type(layer) is type(part)]
            if held and part not in held and any(p.requires_grad for p in part.parameters()):
                raise InputError(f"a learnable {name} must be shared: build on link.{name} itself")

    def learned(self) -> list[nn.Parameter]:
        """All parameters but those of the link's hardware."""
        radio = {p for block in self.link.hardware.blocks.values() for p in block.parameters()}
        return [value for value in self.parameters() if value not in radio]

    def validate_on(self, settings: ValidationSettings) -> None:
        stored = None if self.stored is None else self.stored.validation
        frames = self.seed, self.data.ranges, stored, self.least_precision
        kind, moved = losses.kind_of(self.loss), "points" in self.link.transmitter.learning()
        # A higher rate or a lower peak is paid for with bit errors, so those must not rank it.
        if kind == "bits" and (moved or self.papr_penalty or self.loss is losses.rate_loss):
            kind = "loss"
        self.validation_set = ValidationSet(
            self.link, settings, *frames, "decisions" if self.decides else kind
        )

    def describe(self, steps: int) -> dict[str, Any]:
        """All that the weights after a step depend on."""
        data = {key: value for key, value in plain(asdict(self.data)).items() if value != {}}
        if self.stored is not None:
            data |= {"snr_db": None, "stored": content_digest(self.stored.training)}
            data |= {"labels": self.stored.labels} if self.decides else {}
        optimizer = self.new_optimizer()
        rates = asdict(self.optimizer_settings) | {"lr": float(optimizer.param_groups[0]["lr"])}
        schedule = optimizers.make_schedule(self.make_schedule, optimizer, steps)
        link, learned = self.link.describe(), self.link.transmitter.learning()
        if not learned:
            del rates["transmitter_lr"]
        # They move. Where they started is in the fingerprint.
        parts = {"precoder": link["waveform"].get("precoder"), "points": link["modulation"]}
        for name in learned:
            del parts[name]["values"]
        penalty = {"papr_penalty": self.papr_penalty} if self.papr_penalty else {}
        return link | {
            "learnable": [name for name, _ in self.link.waveform.named_parameters()],
            "detector": identify(self.detector, with_weights=False),
            "data": data,
            "optimizer": rates | optimizers.describe_optimizer(optimizer),
            "schedule": optimizers.describe_schedule(schedule),
            "loss": describe_callable(self.loss) | {"from_layer": self.loss_from_layer} | penalty,
            "seed": self.seed,
        }

    def train_dataloader(self) -> Iterator[int]:
        """Frames are drawn inside the step, where a learnable waveform can shape them."""
        return repeat(0)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        trainer, ranges = self.trainer, self.data.ranges
        together = trainer.accumulate_grad_batches
        index = self.global_step * together + batch_idx % together
        number = index * trainer.world_size + self.global_rank
        generator = generator_for(Stream.TRAINING, self.seed, number, RANGE_POSITIONS)
        positions = torch.rand(len(ranges), generator=generator).tolist()
        with (
            varied(self.link, self.detector, ranges, positions),
            lending_global_generators(network_seed(Stream.TRAINING, self.seed, number)),
        ):
            stored = None if self.stored is None else self.stored.training
            place = self.seed, index, self.global_rank, trainer.world_size
            batches = self.link, self.detector, self.data, *place, stored, self.least_precision
            frames, weights = training_batch(*batches, self.channel_loss, self.decides)
            loss = self._objective(frames, weights) + self._penalty(Stream.TRAINING, number)
        if not torch.isfinite(loss):
            raise InputError(f"the loss is {loss} at step {self.global_step}; lower optimizer.lr")
        self.log("loss/training", loss, logger=False, batch_size=len(frames))
        return loss

    def stages(self, frames: Frames) -> tuple[Layer, ...]:
        return self.adapter.receive(self.link, frames, trace=True).layers

    def _objective(self, frames: Frames, weights: Tensor) -> Tensor:
        if isinstance(self.loss, losses.NMSE):
            by_stage = self._channel_losses(self.loss, frames)
        elif isinstance(self.loss, losses.Misfit):
            by_stage = self.loss(self.detector, frames)[None] + self._nothing()
        else:
            by_stage = self._bit_losses(self.loss, frames, bool((weights == weights[0]).all()))
        mean = by_stage.mean(0)
        return mean @ weights.to(mean)

    def _penalty(self, stream: Stream, number: int) -> Tensor | float:
        """On frames of its own. A frame has one peak, so a batch has too few for a gradient."""
        if not self.papr_penalty:
            return 0.0
        shape = -(-PENALTY_SYMBOLS // self.link.data_symbols), self.link.frame_bits
        bits = torch.randint(2, shape, generator=generator_for(stream, self.seed, number, PEAKS))
        return self.papr_penalty * frames_papr_db(self.link, bits.to(self.device)).mean()

    def _bit_losses(self, loss: losses.Loss, frames: Frames, even_weights: bool) -> Tensor:
        *earlier, last = self.stages(frames)
        first = self.loss_from_layer or len(earlier) + 1
        supervised = [last, *(s for n, s in enumerate(earlier, 1) if s.supervised or n >= first)]
        by_frame = partial(losses.by_frame, loss, bits=frames.bits, even_weights=even_weights)
        values = torch.stack([by_frame(stage.logits) for stage in supervised])
        if not values.requires_grad:
            raise InputError("the loss has no gradient: it, or the detector, detaches the logits")
        return values

    def _channel_losses(self, loss: losses.NMSE, frames: Frames) -> Tensor:
        estimates = losses.estimates_in(self.adapter.receive(self.link, frames, trace=True))
        true = channel_to_estimate(self.detector, self.link, frames.channel)
        values = torch.stack([loss(estimate, true) for estimate in estimates])
        if not values.requires_grad:
            raise InputError(
                "loss=nmse has no gradient: the estimate depends on no learned value; pass an "
                "estimator with weights, or set loss=bce"
            )
        return values.reshape(len(estimates), len(frames), -1).mean(-1) + self._nothing()

    def _nothing(self) -> Tensor | int:
        """Gives what a loss does not reach a gradient too, of zero, as several ranks need."""
        return 0 * sum(value.real.sum() for value in self.parameters())

    def val_dataloader(self) -> range:
        return range(len(self.validation_set.pieces))

    def on_validation_epoch_start(self) -> None:
        self._sums = torch.zeros(len(self.validation_set.names), 6, dtype=torch.float64)

    def validation_step(self, batch: int, batch_idx: int) -> dict[str, Any] | None:
        """The ranks share the pieces out. Callbacks get ``point``, ``logits`` and ``bits``."""
        if batch % self.trainer.world_size != self.global_rank:
            return None
        piece = self.validation_set.pieces[batch]
        sums = self._sums[piece.point]
        with self.validation_set.showing(piece, self.detector) as frames:
            found = self.adapter.receive(self.link, frames)
            if self.decides:
                sums += decisions.validation_sums(self.detector, frames, found.logits)
                return {"point": piece.point, "logits": found.logits, "bits": frames.bits}
            if isinstance(self.loss, losses.Misfit):
                sums[5] += self.loss(self.detector, frames).mean().item() * frames.bits.numel()
            elif self.validation_set.ranked_by == "loss":
                own = losses.by_frame(
                    cast(losses.Loss, self.loss), found.logits, frames.bits, True
                ).mean()
                sums[5] += (
                    float(own + self._penalty(Stream.VALIDATION, piece.number))
                    * frames.bits.numel()
                )
        entropy = losses.cross_entropy(found.logits, frames.bits).sum() * self.link.frame_bits
        errors = (found.bits != frames.bits).count_nonzero()
        sums[:3] += torch.tensor([frames.bits.numel(), errors.item(), entropy.item()])
        if found.channel is not None or self.channel_loss is not None:
            true = channel_to_estimate(self.detector, self.link, frames.channel)
            powers = true.squared_distance(losses.estimates_in(found)[-1]), true.power()
            sums[3:5] += torch.tensor([power.sum().item() for power in powers])
        return {"point": piece.point, "logits": found.logits, "bits": frames.bits}

    def on_validation_epoch_end(self) -> None:
        self.latest = self._summed_up()
        self.log_dict(self.latest.metrics(), logger=False)
        schedule = self.lr_schedulers()
        # Lightning would step it after the checkpoint is written, and a resumed run would differ.
        if (
            isinstance(schedule, ReduceLROnPlateau)
            and self.global_step
            and is_regular(self.trainer)
        ):
            schedule.step(self.latest.score)

    def validate_now(self) -> Validation:
        """The present weights on the validation set, outside Lightning's loop and its callbacks."""
        self.on_validation_epoch_start()
        for batch in self.val_dataloader():
            self.validation_step(batch, batch)
        return self._summed_up()

    def _summed_up(self) -> Validation:
        sums = self.trainer.strategy.reduce(self._sums.to(self.device), reduce_op="sum")
        return self.validation_set.scored(self.global_step, sums.cpu())

    def configure_optimizers(self) -> Any:
        optimizer = self.new_optimizer()
        schedule = optimizers.make_schedule(self.make_schedule, optimizer, self.trainer.max_steps)
        settings = {"scheduler": schedule, "interval": "step", "monitor": "loss/training"}
        return {"optimizer": optimizer, "lr_scheduler": settings | {"strict": False}}

    def new_optimizer(self) -> torch.optim.Optimizer:
        settings, sending = self.optimizer_settings, {*self.link.transmitter.learning().values()}
        waveform = set(self.link.waveform.parameters()) - sending
        rest = set(self.learned()) - waveform - sending
        rates = (
            (rest, settings.lr),
            (waveform, settings.waveform_lr),
            (sending, settings.transmitter_lr),
        )
        groups = [
            {"params": [p for p in self.learned() if p in own]} | ({} if lr is None else {"lr": lr})
            for own, lr in rates
            if own or own is rest
        ]
        try:
            return self.make_optimizer(groups)
        except (TypeError, ValueError) as error:
            raise InputError(f"optimizer: {error}") from error

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        for module in self.modules():
            if callable(constrain := getattr(module, "constrain", None)):
                with torch.no_grad():
                    constrain()
