"""Detectors that are told something of the bits beforehand."""

import itertools
import warnings

import networks
import pytest
import torch
from support import DOUBLE, paper_link, seeded

import nafdm_torch as nt
from nafdm_torch.detectors.common.weights import identify
from nafdm_torch.receivers.adapter import Adapter

TAKERS = [nt.MMSE, nt.UnfoldedEP, nt.UnfoldedVAMP, nt.WindowedEP, nt.BeamSearch]
every_taker = pytest.mark.parametrize("cls", TAKERS)


def build(cls, link, **options):
    with warnings.catch_warnings(action="ignore", category=nt.LinkMismatchWarning):
        return getattr(cls, "pretrained", cls)(link.waveform, link.constellation, **options)


def honest_prior(bits, strength=2.0):
    """The logits that a Gaussian channel with this mean logit would give."""
    noise = torch.randn(bits.shape, generator=seeded(7))
    return strength * (2.0 * bits - 1) + (2 * strength) ** 0.5 * noise


@every_taker
@pytest.mark.parametrize(
    ("order", "labels"), [(2, "ts38211"), (4, "default"), (16, "matlab"), (64, "default")]
)
@torch.no_grad()
def test_the_kernel_agrees_and_a_prior_of_zero_changes_nothing(cls, order, labels):
    link = nt.Link(nt.NAFDM(24), nt.QAM(order, labels))
    frames = link(19, 12 + link.constellation.snr_offset_db, seeded(), DOUBLE)
    compiled, plain = (build(cls, link, backend=backend) for backend in ("auto", "torch"))
    prior = honest_prior(frames.bits)
    ours, theirs = (d(*frames.observation, prior=prior).logits for d in (compiled, plain))
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4)
    for detector in (compiled, plain):
        nothing = detector(*frames.observation, prior=torch.zeros(link.frame_bits))
        torch.testing.assert_close(nothing.logits, detector(*frames.observation).logits)


@every_taker
@torch.no_grad()
def test_the_answer_includes_the_prior_and_what_is_left_of_it_improves(cls):
    link = paper_link()
    frames, detector = link(2000, 9.0, seeded()), build(cls, link)
    prior = honest_prior(frames.bits, 4.0)
    found = detector(*frames.observation, prior=prior)
    alone, extrinsic, whole = (
        ((logits > 0) != frames.bits).sum()
        for logits in (detector(*frames.observation).logits, found.logits - prior, found.logits)
    )
    assert whole < extrinsic < 0.8 * alone
    assert torch.equal(found.bits.bool(), found.logits > 0)


@pytest.mark.parametrize("cls", [nt.MMSE, nt.UnfoldedEP, nt.UnfoldedVAMP, nt.MessagePassing])
@torch.no_grad()
def test_without_interference_the_logits_are_bayes_rule(cls):
    link = nt.Link(nt.AFDM(8), nt.QAM(16), nt.AWGNChannel())
    frames, qam = link(5, 8.0, seeded(), DOUBLE), link.constellation
    prior = honest_prior(frames.bits).double()
    labels = torch.tensor(list(itertools.product([0.0, 1.0], repeat=4))).double()
    distance = (link.waveform.demodulate(frames.received)[..., None] - qam.points).abs() ** 2
    scores = prior.unflatten(1, (8, 4)) @ labels.T - distance / frames.noise_var[:, None, None]
    total = torch.amax if cls is nt.MMSE else torch.logsumexp
    one, zero = (total(scores[..., None] + side.log(), 2) for side in (labels, 1 - labels))
    found = cls(link.waveform, qam)(*frames.observation, prior=prior)
    torch.testing.assert_close(found.logits, (one - zero).flatten(1), rtol=1e-4, atol=1e-4)


@every_taker
@torch.no_grad()
def test_infinite_priors_decide_their_bits_and_leave_the_rest_finite(cls):
    link = paper_link()
    frames = link(9, 30.0, seeded())
    prior = torch.zeros(9, 64)
    prior[:, :3] = torch.tensor([torch.inf, -torch.inf, 1e30])
    found = build(cls, link)(*frames.observation, prior=prior)
    assert (found.bits[:, :3] == torch.tensor([1, 0, 1])).all()
    assert found.logits[:, 3:].isfinite().all() and not found.logits.isnan().any()
    assert torch.equal(found.symbols, link.constellation.map(found.bits))


@every_taker
def test_gradients_reach_the_prior(cls):
    link = paper_link()
    frames = link(4, 8.0, seeded())
    prior = honest_prior(frames.bits).requires_grad_()
    (build(cls, link)(*frames.observation, prior=prior).logits - prior).square().sum().backward()
    assert prior.grad.isfinite().all() and prior.grad.abs().sum() > 0


@pytest.mark.parametrize(
    "cls",
    [nt.ID, nt.SoftID, nt.UnfoldedSoftID, nt.UnfoldedPIC, nt.MRCDFE, nt.SphereDecoder,
     networks.Plain, networks.Derived],
)  # fmt: skip
def test_the_others_refuse_a_prior(cls):
    link = paper_link()
    detector, seen = cls(link.waveform, link.constellation), link(2, 9.0, seeded()).observation
    with pytest.raises(nt.InputError, match=f"{cls.__name__} takes no prior; MMSE"):
        received, channel, noise_var = seen
        Adapter(detector)(
            nt.Reception(link.transmitter, received, noise_var, channel, torch.zeros(2, 64))
        )
    if isinstance(detector, nt.Detector):
        with pytest.raises(nt.InputError, match="takes no prior"):
            detector(*seen, prior=torch.zeros(2, 64))


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (torch.zeros(2, 32), r"shape \[2, 32\], but must be \[2, 64\]"),
        (torch.zeros(3, 64), "must be"),
        (torch.zeros(2, 64, dtype=torch.int8), "real logits"),
        (torch.full((64,), torch.nan), "NaN"),
    ],
)
def test_a_bad_prior_is_named(prior, cause):
    link = paper_link()
    with pytest.raises(nt.InputError, match=cause):
        build(nt.MMSE, link)(*link(2, 9.0, seeded()).observation, prior=prior)


@torch.no_grad()
def test_calibrated_ep_decides_alike_and_states_its_errors_beyond_a_logit_of_9():
    link = paper_link()
    frames = link(40_000, 11.0, seeded())
    plain, calibrated = (build(nt.UnfoldedEP, link, calibrated=flag) for flag in (False, True))
    assert "calibrated" not in identify(plain) and identify(calibrated)["calibrated"]
    before, after = (detector(*frames.observation) for detector in (plain, calibrated))
    assert torch.equal(before.bits, after.bits)
    ratios = []
    for found in (before, after):
        sure = found.logits.abs() > 9
        stated = torch.sigmoid(-found.logits.abs()[sure]).sum()
        ratios.append((found.bits != frames.bits)[sure].sum() / stated)
    # About 50 errors, which come in pairs.
    assert ratios[0] > 5 and abs(ratios[1].log()) < 4 / 25**0.5
