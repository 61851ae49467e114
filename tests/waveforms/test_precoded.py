"""The precoder: what it is, where it leaves pilots, and who takes it."""

import copy
import pickle
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from networks import on
from support import DOUBLE, close, normal, seeded

import nafdm_torch as nt
from nafdm_torch.detectors.common.weights import SHIPPED
from nafdm_torch.kernels import tables
from nafdm_torch.receivers import receive
from nafdm_torch.waveforms.ici import ici_power

QPSK = nt.QAM(4)
PLAIN = {
    "nAFDM": lambda: nt.NAFDM(24, 0.8, c2=0.01, prefix="chirp", c1=0.11),
    "filled": lambda: nt.NAFDM(24, 0.8).filled(),
    "nOTFS": lambda: nt.NOTFS(32, 0.9, delay_bins=8, cp_length=3, prefix="slot"),
    "padded": lambda: nt.OTFS(32, delay_bins=8, cp_length=3, prefix="zeros"),
    "slot": lambda: nt.OFDMSlot(8, 4, 3),
}


def moved(waveform, seed=0):
    with torch.no_grad():
        waveform.rotation.copy_(
            3 * normal(*waveform.rotation.shape, seed=seed, dtype=torch.float32)
        )
    return waveform


@given(st.integers(1, 70), st.integers(0, 2**32 - 1), st.booleans())
def test_it_is_unitary_whatever_it_has_learned(size, seed, learnable):
    waveform = nt.Precoded(nt.NAFDM(size), seed, learnable)
    waveform, unit = moved(waveform, seed) if learnable else waveform, torch.eye(size, dtype=DOUBLE)
    matrix = waveform.precode(unit)
    close(matrix @ matrix.mH, unit, 1e-12)
    close(waveform.unprecode(matrix), unit, 1e-12)
    if not learnable:
        close(matrix.abs(), size**-0.5, 1e-12)


def test_a_seed_stands_for_one_precoder_which_a_learned_one_starts_as():
    symbols = normal(3, 32)
    first, again, other, learning = (
        nt.Precoded(nt.NAFDM(), *options).modulate(symbols)
        for options in [(), (0,), (1,), (0, True)]
    )
    assert torch.equal(first, again) and not torch.allclose(first, other)
    close(learning, first)
    # Stored runs and shipped weights rely on these.
    drawn = [nt.Precoded(nt.AFDM(size)).spreading.targets[:4].tolist() for size in (32, 256)]
    assert drawn == [[2, 15, 14, 20], [221, 181, 64, 216]]


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.filterwarnings("ignore:a grid of")
@torch.no_grad()
def test_round_any_waveform_it_keeps_the_power_and_the_interference(name):
    plain = PLAIN[name]()
    waveform = moved(nt.Precoded(plain, learnable=True))
    links = [nt.Link(one, QPSK) for one in (plain, waveform)]
    assert links[0].frame_bits == links[1].frame_bits
    close(
        ici_power(waveform),
        (waveform.correlation_matrix().norm() ** 2 / len(plain.matrix()) - 1).clamp_min(0),
        1e-9,
    )
    bits = torch.randint(2, (4000, links[1].frame_bits), generator=seeded())
    assert links[1].modulate(bits).abs().square().mean().item() == pytest.approx(1, abs=0.01)
    frames = links[1](32, 40.0, seeded())
    found = receive(on(links[1], nt.UnfoldedEP), links[1], frames)
    assert (found.bits != frames.bits).float().mean() < 0.01


def grid_pilot():
    comb = torch.arange(128) % 8 == 0
    return nt.GridPilot(1j * comb, ~comb)


@pytest.mark.parametrize(
    ("plain", "pilot"),
    [
        (nt.AFDM(128), nt.EmbeddedPilot()),
        (nt.OTFS(128, delay_bins=16), nt.EmbeddedPilot()),
        (nt.OFDM(128), grid_pilot()),
        (nt.NAFDM(128, 0.7), nt.GapPilot()),
        (nt.NAFDM(128), nt.SuperimposedPilot()),
    ],
)
@pytest.mark.parametrize("learnable", [False, pytest.param(True, marks=pytest.mark.slow)])
@torch.no_grad()
def test_pilots_and_guards_keep_their_places(plain, pilot, learnable):
    waveform = nt.Precoded(plain, learnable=learnable)
    # Built before the link, which is how a script may well have it.
    detector = nt.UnfoldedVAMP(moved(waveform) if learnable else waveform, QPSK, backend="torch")
    channel = nt.DoublySelectiveChannel(max_doppler=0.0 if plain.name == "OFDM" else 2.0)
    link, usual = (nt.Link(one, QPSK, channel, pilot=pilot) for one in (waveform, plain))
    assert link.waveform is waveform and link.layout.sends_as(usual.layout)
    frames = link(16, 30.0, seeded(), DOUBLE)
    data = link.modulate(frames.bits, DOUBLE) - link.layout.samples
    if link.layout.has_guards:
        assert plain.demodulate(data).index_fill(-1, link.layout.subcarriers, 0).abs().max() < 1e-9
    assert not torch.allclose(data, usual.modulate(frames.bits, DOUBLE) - link.layout.samples)
    assert (receive(detector, link, frames).bits != frames.bits).float().mean() < 0.01
    errors = []
    for one, inner in ((link, detector), (usual, on(usual, nt.UnfoldedVAMP, backend="torch"))):
        frames = one(16, 30.0, seeded(), DOUBLE)
        errors.append((receive(nt.Receiver(one, inner), one, frames).bits != frames.bits).sum(-1))
    gap = (errors[0] - errors[1]).double()
    assert gap.sum() <= 3 * gap.norm() and errors[0].sum() < 0.05 * frames.bits.numel()


def test_a_second_link_with_other_guards_leaves_the_first_as_it_was():
    waveform = nt.Precoded(nt.AFDM(128))
    first = nt.Link(waveform, QPSK)
    before = first(2, 10.0, seeded()).received
    with warnings.catch_warnings(action="error"):
        assert nt.Link(waveform, nt.QAM(16), pilot=nt.SuperimposedPilot()).waveform is waveform
    with pytest.warns(nt.SettingWarning, match="build its detectors on link.waveform"):
        second = nt.Link(waveform, QPSK, pilot=nt.EmbeddedPilot())
    assert torch.equal(first(2, 10.0, seeded()).received, before)
    assert len(second.waveform.mixed) == second.data_symbols < 128
    with pytest.raises(nt.InputError, match="built for another link"):
        nt.evaluate(second, {"it": nt.MMSE(waveform, QPSK)}, 10)


def test_a_detector_with_another_precoder_or_none_is_refused():
    class Holder(torch.nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

    plain, precoded = nt.NAFDM(), nt.Precoded(nt.NAFDM())
    for sent, assumed in ((precoded, plain), (plain, precoded), (precoded, nt.Precoded(plain, 1))):
        with pytest.raises(nt.InputError, match="built for another link"):
            nt.evaluate(nt.Link(sent, QPSK), {"it": Holder(nt.MMSE(assumed, QPSK))}, 10)


@pytest.mark.parametrize("cls", [nt.MMSE, nt.SoftID, nt.UnfoldedSoftID, nt.UnfoldedVAMP])
@pytest.mark.parametrize(
    ("plain", "options"),
    [
        (nt.NAFDM(32), {}),
        (nt.NAFDM(128), {}),
        pytest.param(nt.NAFDM(256), {"antennas": nt.Antennas(2)}, marks=pytest.mark.slow),
        pytest.param(nt.NAFDM(512, 0.9), {}, marks=pytest.mark.slow),
        (nt.NAFDM(80).filled(), {}),
        (nt.AFDM(128), {"pilot": nt.EmbeddedPilot()}),
        (nt.NOTFS(128, 0.9, delay_bins=16), {}),
    ],
)
@torch.no_grad()
def test_kernels_run_behind_it_and_agree_with_torch(cls, plain, options, monkeypatch):
    waveform = nt.Precoded(plain, 5)
    frames, in_torch = (
        nt.Link(waveform, QPSK, backend=backend, **options)(3, 15.0, seeded())
        for backend in ("auto", "torch")
    )
    torch.testing.assert_close(frames.received, in_torch.received, rtol=0, atol=1e-5)
    wanted = cls(waveform, QPSK, backend="torch")(*frames.observation).logits
    monkeypatch.setattr(nt.Detector, "_run_torch", None)
    found = cls(waveform, QPSK)(*frames.observation).logits
    assert (found - wanted).norm() < 1e-3 * wanted.norm()


@torch.no_grad()
def test_tables_follow_what_it_learns():
    link = nt.Link(nt.Precoded(nt.NAFDM(), learnable=True), QPSK)
    for seed in range(2):
        moved(link.waveform, seed)
        frames = link(64, 30.0, seeded())
        assert (on(link, nt.SoftID)(*frames.observation).bits != frames.bits).float().mean() < 0.01


@pytest.mark.slow
@torch.no_grad()
def test_a_long_frame_takes_no_square_matrix(monkeypatch):
    monkeypatch.setattr(nt.Waveform, "_all_rows", None)
    monkeypatch.setattr(nt.Waveform, "correlation_rows", None)
    link = nt.Link(nt.Precoded(nt.NAFDM(16384)), QPSK)
    frames = link(2, 25.0, seeded())
    for detector in (on(link, nt.UnfoldedVAMP), on(link, nt.SoftID, redetect=4)):
        assert (detector(*frames.observation).bits != frames.bits).float().mean() < 0.01
    mixer = tables.operator(link.waveform, "modulation", torch.complex64).before
    assert mixer.values.size + mixer.places.size == 6 * 16384


@pytest.mark.parametrize(
    ("size", "frames", "most"),
    [(32, 60_000, 4e-5), pytest.param(64, 40_000, 4e-6, marks=pytest.mark.slow)],
)
def test_it_takes_the_floor_of_the_papers_detector_away(size, frames, most):
    """The floors are near 2e-4, 1e-5 and 3e-7, in bursts of 5 bits: 150, 8 and 0.3 of those."""
    rates = []
    for waveform in (nt.NAFDM(size), nt.Precoded(nt.NAFDM(size))):
        link, few = nt.Link(waveform, QPSK), {"baselines": False, "multiplications": False}
        rates += [
            nt.evaluate(link, {"it": on(link, nt.SoftID)}, 35, 100, frames, **few).rows()[0]["ber"]
        ]
    assert rates[0] > 1e-4 and rates[1] < most


@pytest.mark.parametrize(
    ("cls", "options", "way"),
    [
        (nt.WindowedEP, {}, "unfolded_vamp"),
        (nt.SoftID, {"ici_span": 8}, "unfolded_vamp"),
        (nt.MessagePassing, {}, "unfolded_vamp"),
        (nt.MRCDFE, {"branches": 4}, "mmse"),
    ],
)
def test_a_detector_that_needs_a_band_says_so(cls, options, way):
    with pytest.raises(nt.InputError, match=f"needs a banded matrix.*use {way}"):
        cls(nt.Precoded(nt.NAFDM(128)), QPSK, **options)


def test_the_other_refusals_name_the_way_out():
    with pytest.raises(nt.InputError, match="use mmse"):
        nt.OneTap(nt.Precoded(nt.OFDM()), QPSK)
    link = nt.Link(nt.Precoded(nt.NAFDM(4096)), QPSK)
    with pytest.raises(nt.InputError, match=r"not banded.*use unfolded_vamp"):
        nt.evaluate(link, {"it": on(link, nt.BeamSearch)}, 10)
    for given_, said in [
        ((nt.NAFDM(512), 0, True), "practical up to 256.*use the random"),
        ((link.waveform,), "has a precoder already"),
        ((nt.NAFDM,), "is no Waveform"),
        ((nt.NAFDM(), -1), "seed=-1"),
        ((nt.NAFDM(), 0, False, [1, 1]), "each once"),
    ]:
        with pytest.raises(nt.InputError, match=said):
            nt.Precoded(*given_)


@pytest.mark.parametrize(
    "cls",
    [
        nt.ID,
        nt.ZeroForcing,
        nt.UnfoldedPIC,
        nt.BeamSearch,
        nt.SphereDecoder,
        nt.MRCDFE,
        nt.MessagePassing,
    ],
)
@torch.no_grad()
def test_the_other_detectors_take_it(cls):
    link = nt.Link(nt.Precoded(nt.AFDM(16)), QPSK, nt.DoublySelectiveChannel(2, 1, 1.0))
    frames = link(32, 25.0, seeded())
    assert (on(link, cls)(*frames.observation).bits != frames.bits).float().mean() < 0.03


def test_it_has_the_waveforms_settings_and_can_be_copied():
    waveform = nt.Precoded(nt.NAFDM(16, 0.8), 2)
    waveform.alpha = 0.7
    assert waveform.alpha == waveform.waveform.alpha == waveform.value("alpha") == 0.7
    for other in (copy.deepcopy(waveform), pickle.loads(pickle.dumps(waveform))):
        assert torch.equal(other.matrix(), waveform.matrix())
    assert waveform.modulate(torch.ones(0, 16)).shape == (0, 16)
    described = nt.Link(waveform, QPSK).describe()["waveform"]
    assert described["alpha"] == 0.7 and described["precoder"]["seed"] == 2


@pytest.mark.filterwarnings("ignore::nafdm_torch.LinkMismatchWarning")
def test_shipped_weights_bring_their_precoder_but_replace_nothing_learned():
    fresh, own = (nt.Precoded(nt.NAFDM(32, 0.75), learnable=True) for _ in range(2))
    learned = moved(own).rotation.clone()
    with warnings.catch_warnings(action="error"):
        nt.UnfoldedSoftID.pretrained(fresh, QPSK)
        nt.UnfoldedSoftID.pretrained(fresh, QPSK)
    nt.UnfoldedSoftID.pretrained(own, QPSK)
    assert fresh.rotation.any() and torch.equal(own.rotation, learned)
    assert nt.UnfoldedSoftID.pretrained(nt.NAFDM(32, 0.75), QPSK).max_damping == 1


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("precoded/*.pt")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("error")
def test_shipped_weights_are_small_and_found(path):
    loaded = nt.load_detector(path)
    fresh = nt.Precoded(loaded.waveform.waveform, learnable=path.stem.endswith("learned"))
    found = type(loaded).pretrained(fresh, loaded.constellation)
    assert path.stat().st_size < 10_000
    torch.testing.assert_close(found.state_dict(), loaded.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("waveform", "order", "cls", "snr_db", "frames", "most"),
    [
        (
            nt.Precoded(nt.NAFDM(32, 0.75), learnable=True),
            4,
            nt.UnfoldedSoftID,
            23,
            200_000,
            2.5e-4,
        ),
        (nt.Precoded(nt.NAFDM(256, 0.65)), 4, nt.UnfoldedSoftID, 28, 10_000, 3e-5),
        (nt.Precoded(nt.NAFDM(256, 0.668).filled()), 4, nt.UnfoldedVAMP, 21, 10_000, 1e-4),
        (nt.Precoded(nt.NAFDM(256).filled()), 16, nt.UnfoldedVAMP, 24, 5_000, 1.6e-3),
    ],
)
def test_shipped_weights_have_their_documented_error_rates(
    waveform, order, cls, snr_db, frames, most
):
    link = nt.Link(waveform, nt.QAM(order))
    with warnings.catch_warnings(action="error"):
        detectors = {"it": cls.pretrained(waveform, link.constellation)}
    few = {"baselines": False, "multiplications": False}
    (row,) = nt.evaluate(link, detectors, snr_db, None, frames, **few).rows()
    assert row["ber_low"] < most and row["ber"] < 1.5 * most
