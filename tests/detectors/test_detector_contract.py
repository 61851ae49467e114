"""What holds for every detector."""

import copy
import subprocess
import sys
from functools import partial

import pytest
import torch
from networks import derived_in_eval_mode
from support import DOUBLE, close, normal, paper_link, seeded

import nafdm_torch as nt
from nafdm_torch import NAFDM, QAM, Channel, InputError

LEARNED = [nt.UnfoldedSoftID, nt.UnfoldedPIC, nt.UnfoldedEP, nt.UnfoldedVAMP, nt.WindowedEP]
LEARNED += [nt.BeamSearch]
DIFFERENTIABLE = [nt.MMSE, nt.ID, nt.SoftID, *LEARNED, *(cls.pretrained for cls in LEARNED)]
DIFFERENTIABLE += [nt.MRCDFE, partial(nt.MessagePassing, iterations=5), derived_in_eval_mode]
DIFFERENTIABLE += [nt.ZeroForcing, nt.OneTap, nt.ConvNet]
DIFFERENTIABLE += [
    partial(cls, iterations=3) for cls in (nt.OAMPNet2, nt.DetNet, nt.GEPNet, nt.AMPGNN)
]
ALL = [*DIFFERENTIABLE, partial(nt.SphereDecoder, max_nodes=10_000)]


def suiting(make, **options):
    """The options of a waveform that the detector takes."""
    return options | {"alpha": 1.0, "c1": 0.0} if make is nt.OneTap else options


def test_no_detector_is_missing_here():
    ours = {cls for cls in vars(nt.detectors).values() if isinstance(cls, type)}
    ours = {cls for cls in ours if issubclass(cls, nt.Detector)} - {nt.Detector, nt.LearnedDetector}
    assert ours <= {getattr(make, "func", make) for make in ALL}


@pytest.mark.parametrize("make", ALL)
@pytest.mark.parametrize("dtype", [torch.complex64, DOUBLE])
@pytest.mark.parametrize("gradients", [False, True])
def test_shapes_precision_and_signs(make, dtype, gradients):
    link = paper_link(**suiting(make))
    detector, frames = make(link.waveform, link.constellation), link(6, 8.0, seeded(), dtype)
    received, channel = (
        frames.received.view(2, 3, 32),
        Channel(frames.channel.taps.view(2, 3, 4, 32)),
    )
    with torch.set_grad_enabled(gradients):
        found = detector(received.requires_grad_(gradients), channel, frames.noise_var.view(2, 3))
        alone = copy.deepcopy(detector)(received[1, 2], channel[1, 2], 10**-0.8)
        shared = detector(received, channel[1, 2], 10**-0.8)
        nothing = detector(received[:0], channel[:0], 0.1)
    assert (found.symbols.dtype, found.logits.dtype) == (dtype, dtype.to_real())
    assert found.bits.shape == found.logits.shape == (2, 3, 64) and nothing.bits.shape == (0, 3, 64)
    assert torch.equal(found.logits > 0, found.bits.bool())
    close(found.symbols, link.constellation.map(found.bits, dtype).numpy(), 1e-7)
    assert torch.equal(alone.bits, found.bits[1, 2]) and torch.equal(alone.bits, shared.bits[1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("make", ALL)
@pytest.mark.parametrize(
    ("snr_db", "gain"), [(-20, 1), (20, 1), (39, 1), (60, 1), (100, 1), (-20, 0), (100, 0)]
)
@pytest.mark.parametrize("order", [4, 16])
@pytest.mark.filterwarnings("ignore::nafdm_torch.LinkMismatchWarning")
def test_outputs_and_gradients_are_finite(make, snr_db, gain, order):
    waveform, qam, noise = NAFDM(**suiting(make, learnable=True)), QAM(order), 10 ** (-snr_db / 10)
    detector, gains = (
        make(waveform, qam),
        (gain * normal(8, 4, dtype=torch.complex64) / 2).requires_grad_(),
    )
    bits = torch.randint(2, (8, 32 * qam.bits_per_symbol), generator=seeded())
    channel = Channel.from_paths(gains, range(4), normal(8, 4, seed=1).real, 32)
    received = nt.AWGN()(channel.apply(waveform.modulate(qam.map(bits))), noise, seeded(2))
    with torch.no_grad():
        assert detector(received, channel, noise).logits.isfinite().all()
    if make in DIFFERENTIABLE:
        logits = detector(received, channel, noise).logits
        torch.nn.functional.binary_cross_entropy_with_logits(logits, bits.float()).backward()
        assert logits.isfinite().all()
        assert all(
            t.grad.isfinite().all() for t in (gains, *detector.parameters()) if t.requires_grad
        )


@pytest.mark.parametrize(
    "make",
    [
        nt.MMSE,
        nt.SoftID,
        nt.OneTap,
        derived_in_eval_mode,
        *LEARNED,
        partial(nt.UnfoldedEP, negative_precision="clip"),
    ],
)
@pytest.mark.parametrize("channel_gradient", [False, True])
@pytest.mark.slow
def test_gradients_are_right(make, channel_gradient):
    link = paper_link(**suiting(make, num_subcarriers=4))
    detector, frames = (
        make(link.waveform, link.constellation).double(),
        link(2, 3.0, seeded(), DOUBLE),
    )
    learned = {name: p.detach().clone() - 0.1 for name, p in detector.named_parameters()}

    def logits(received, taps, *values):
        arguments = received, Channel(taps), 0.5
        return torch.func.functional_call(
            detector, dict(zip(learned, values, strict=True)), arguments
        ).logits

    inputs = frames.received.requires_grad_(), frames.channel.taps.requires_grad_(channel_gradient)
    assert torch.autograd.gradcheck(
        logits, (*inputs, *(p.requires_grad_() for p in learned.values())), fast_mode=True
    )


@pytest.mark.parametrize(
    "make", [make for make in ALL if make not in (derived_in_eval_mode, nt.ConvNet)]
)
@torch.no_grad()
def test_no_noise_and_a_tiny_scale_are_fine(make):
    link = nt.Link(nt.AFDM(**suiting(make)), QAM(4), nt.AWGNChannel())
    frames = link(4, 200.0, seeded())
    # Only windowed EP has weights for AFDM.
    away = "pretrained" in repr(make) and "WindowedEP" not in repr(make)
    with pytest.warns(nt.LinkMismatchWarning) if away else torch.no_grad():
        detector = make(link.waveform, link.constellation)
    found = detector(frames.received * 1e-8, Channel(frames.channel.taps * 1e-8), 0.0)
    assert torch.equal(found.bits, frames.bits)


def test_a_memory_budget_splits_the_batch_without_changing_the_answer():
    link, sizes = paper_link(), []

    class Watched(nt.SoftID):
        def detect(self, received, channel, noise_var):
            sizes.append(len(received))
            return super().detect(received, channel, noise_var)

    frames, parts = link(12, 10.0, seeded()), (link.waveform, link.constellation)
    found = Watched(*parts, memory_mib=1)(*frames.observation)
    assert sizes == [5, 5, 2]
    assert torch.equal(found.bits, nt.SoftID(*parts)(*frames.observation).bits)


def test_bad_input_is_named():
    link = paper_link()
    detector, (received, channel, _) = (
        nt.MMSE(link.waveform, link.constellation),
        link(3, 10.0, seeded()).observation,
    )
    cases = {
        "prefix": (link.waveform.add_prefix(received), channel, 0.1),
        "received holds NaN": (received * torch.nan, channel, 0.1),
        "channel holds NaN": (received, Channel(channel.taps * torch.nan), 0.1),
        "noise_var": (received, channel, -1.0),
        "broadcast": (received, channel[:2], 0.1),
    }
    for cause, arguments in cases.items():
        with pytest.raises(InputError, match=cause):
            detector(*arguments)


def test_importing_the_package_loads_no_heavy_library():
    code = (
        "import sys, nafdm_torch as nt; nt.SoftID, nt.Link, nt.equalize; "
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torch" in loaded
    assert not {"lightning", "hydra", "matplotlib", "numba", "ray", "sionna"} & set(loaded)
