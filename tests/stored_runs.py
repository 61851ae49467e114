"""The runs in data/version_0.3, which this script made under that release, with their ends."""

import json
import shutil
import sys
from pathlib import Path

import torch
from networks import Derived, on
from outsiders import ByMatrix, Gain, OwnReceiver, unitary
from support import OutOfTime, counts

import nafdm_torch as nt


def louder():
    link = nt.Link(nt.NAFDM(), nt.QAM(4), transmit_block=Gain(2.0))
    return link, on(link, nt.MMSE)


def subclasses():
    link = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot())
    return link, OwnReceiver(link, on(link, Derived), "pilot")


def stages():
    hardware = {"amplifier": nt.Amplifier(2), "oscillator": nt.Oscillator(0.1, 0.1)}
    link = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot(), **hardware)
    return link, nt.Receiver(link, nt.Canceller(link, on(link, nt.WindowedEP)))


def passes_inside():
    link = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot())
    link = link.with_code(nt.LDPCCode(link.frame_bits, "1/2"))
    return link, nt.Receiver(link, nt.TurboReceiver(link, on(link, nt.MMSE)))


def searching():
    link = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.SuperimposedPilot())
    return link, nt.Receiver(link, on(link, nt.BeamSearch, max_paths=32), "pilot")


def sweeping():
    link = nt.Link(nt.AFDM(), nt.QAM(16))
    return link, on(link, nt.MRCDFE)


def evaluate(make, folder, frames):
    link, detector = make()
    nt.evaluate(link, {"it": detector}, 8, None, frames, 0, folder, baselines=False)
    return [list(row) for row in counts(folder)]


def train(folder, callbacks=()):
    """A waveform that learns its own power, at SNRs that are not the recipe's."""
    link = nt.Link(ByMatrix(unitary(32), learns=True), nt.QAM(4))
    detector = on(link, nt.UnfoldedVAMP, iterations=2)
    few = {"batch_size": 8, "pool": 1, "validation_frames": 32, "waveform_lr": 0.01, "keep": "last"}
    trainer = {"val_check_interval": 2}
    outcome = nt.train(
        link, detector, (2, 6), 4, 0, folder, callbacks=callbacks, trainer=trainer, **few
    )
    return outcome, link.waveform.table.detach()


if __name__ == "__main__":
    out, ends = Path(sys.argv[1]), {}
    for make in (louder, subclasses, stages, passes_inside, searching, sweeping):
        evaluate(make, "first", 16)
        (out / make.__name__).mkdir(parents=True)
        shutil.copy("first/results.json", out / make.__name__)
        ends[make.__name__] = evaluate(make, "first", 48)
        shutil.rmtree("first")
    (out / "counts.json").write_text(json.dumps(ends) + "\n")
    train("halfway", [OutOfTime(2)])
    shutil.copytree("halfway/checkpoints", out / "halfway/checkpoints")
    torch.save(train("halfway")[1].to(torch.complex64), out / "halfway_table.pt")
