"""A waveform, an alphabet or a block that the user changed is the one that runs."""

import warnings

import outsiders
import pytest
import torch
from networks import on
from outsiders import ByMatrix, Gain, LearnedPoints, Shuffled, Turned, unitary
from support import DOUBLE, paper_link, seeded
from torch import nn
from torch.nn.utils import parametrize

import nafdm_torch as nt

pytestmark = [
    pytest.mark.usefixtures("no_pictures", "no_report"),
    pytest.mark.filterwarnings("ignore:training "),
]
QPSK = nt.QAM(4)
FEW = {
    "batch_size": 16,
    "pool": 1,
    "validation_frames": 16,
    "validation_snr_db": 15,
    "keep": "last",
}
COMPILED = [nt.MMSE, nt.ID, nt.SoftID, nt.UnfoldedPIC, nt.UnfoldedEP, nt.WindowedEP, nt.BeamSearch]


@torch.no_grad()
def answer(link, detector, snr_db=18.0, count=64):
    frames = link(count, snr_db, seeded(), DOUBLE)
    found = nt.receivers.receive(detector, link, frames)
    return found.logits, (found.bits != frames.bits).double().mean()


@pytest.mark.parametrize("cls", COMPILED)
@pytest.mark.parametrize("size", [32, pytest.param(128, marks=pytest.mark.slow)])
def test_a_derived_waveform_runs_in_every_kernel(cls, size):
    link = nt.Link(Shuffled(size, 0.9), QPSK)
    frames = link(4, 200.0, seeded(), DOUBLE)
    sent = link.waveform.modulate(QPSK.map(frames.bits, DOUBLE))
    torch.testing.assert_close(frames.received, frames.channel.apply(sent))
    (ours, ber), (plain, _) = (
        answer(link, on(link, cls, backend=b), count=16) for b in ("auto", "torch")
    )
    assert torch.equal(ours > 0, plain > 0) and ber < 0.03
    assert link.title.startswith("Shuffled")


def test_a_method_that_is_replaced_on_one_object_counts_too():
    waveform, other = nt.NAFDM(), nt.AFDM()
    answer(link := nt.Link(waveform, QPSK), on(link, nt.MMSE))
    waveform.modulate, waveform.demodulate = other.modulate, other.demodulate
    plain = nt.Link(other, QPSK)
    torch.testing.assert_close(answer(link, on(link, nt.MMSE)), answer(plain, on(plain, nt.MMSE)))


def test_tables_follow_a_plain_attribute():
    first, second = (nt.Link(ByMatrix(unitary(32, seed)), QPSK) for seed in (1, 2))
    before = [answer(link, on(link, nt.SoftID))[0] for link in (first, second)]
    plain = [answer(link, on(link, nt.SoftID, backend="torch"))[0] for link in (first, second)]
    torch.testing.assert_close(before, plain)
    first.waveform.table.copy_(second.waveform.table)
    torch.testing.assert_close(answer(first, on(first, nt.SoftID))[0], before[1])


def test_a_waveform_that_is_no_linear_pair_is_told_and_runs_as_written():
    class Clipped(nt.NAFDM):
        def modulate(self, symbols):
            samples = super().modulate(symbols)
            return samples / (samples.abs() / 2).clamp_min(1)

    class Forgetful(nt.NAFDM):
        def modulate(self, symbols):
            return super().modulate(symbols.flip(-1))

    with pytest.warns(nt.SettingWarning, match="Clipped: modulate is not linear"):
        link = nt.Link(Clipped(), QPSK, nt.AWGNChannel())
    assert link(256, 200.0, seeded()).received.abs().max() < 2.001
    with pytest.raises(nt.InputError, match="write demodulate too"):
        nt.Link(Forgetful(), QPSK)


@pytest.mark.parametrize(
    "cls",
    [nt.MMSE, nt.ZeroForcing, nt.SoftID, nt.UnfoldedSoftID, nt.UnfoldedPIC, nt.UnfoldedEP,
     nt.UnfoldedVAMP, nt.WindowedEP, nt.MessagePassing, nt.MRCDFE],
)  # fmt: skip
@pytest.mark.parametrize("order", [4, 16])
@torch.no_grad()
def test_points_that_are_turned_a_quarter_are_detected_as_behind_a_turned_channel(cls, order):
    qam, waveform = Turned(order), nt.NAFDM(8, 0.9)
    qam.factor = 1j
    frames = nt.Link(waveform, qam)(8, 14.0, seeded(), DOUBLE)
    received, channel, noise_var = frames.observation
    # Other points are ranked for redetection by another measure of their variance.
    options = {"redetect": 0} if issubclass(cls, nt.SoftID | nt.UnfoldedPIC) else {}
    ours = cls(waveform, qam, **options)(received, channel, noise_var)
    plain = cls(waveform, nt.QAM(order), backend="torch", **options)
    theirs = plain(received, channel.with_taps(1j * channel.taps), noise_var)
    torch.testing.assert_close(ours.logits, theirs.logits, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(ours.symbols, 1j * theirs.symbols)


@pytest.mark.parametrize("cls", [nt.MMSE, nt.SoftID, nt.UnfoldedPIC])
@torch.no_grad()
def test_the_link_sends_turned_points_and_they_err_as_plain_ones_do(cls):
    """The channel's phase is uniform, so a turn changes nothing but which noise meets a symbol."""
    links = [nt.Link(nt.AFDM(), alphabet) for alphabet in (Turned(4), QPSK)]
    frames = links[0](4, 200.0, seeded(), DOUBLE)
    sent = links[0].waveform.modulate(Turned.factor * QPSK.map(frames.bits, DOUBLE))
    torch.testing.assert_close(frames.received, frames.channel.apply(sent))
    errors = []
    for link in links:
        frames = link(200, 8.0, seeded())
        errors.append((on(link, cls)(*frames.observation).bits != frames.bits).sum(-1).double())
    gap = errors[0] - errors[1]
    assert gap.sum().abs() < 4 * gap.norm()


def test_sums_over_any_points_are_those_over_the_axes():
    class Spelled(nt.QAM):
        def __init__(self):
            super().__init__(16, "matlab")
            self.one = nn.Parameter(torch.ones(()))

        def map(self, bits, dtype=None):
            return self.one * super().map(bits, dtype)

    ours, plain = Spelled(), nt.QAM(16, "matlab")
    symbols = torch.randn(3, 5, dtype=DOUBLE, generator=seeded())
    logits = plain.demap(symbols, 0.2)
    for name, given in (
        ("demap", (symbols, 0.2)),
        ("clip", [symbols]),
        ("decide", [logits]),
        ("soft_symbols", [logits]),
    ):
        torch.testing.assert_close(getattr(ours, name)(*given), getattr(plain, name)(*given))


def test_a_demapper_that_undoes_its_own_map_gets_plain_qam_from_super():
    class Whole(Turned):
        def demap(self, symbols, variance, max_log=False):
            return super().demap(symbols * complex(0.8, -0.6), variance, max_log)

    qam, bits = Whole(16), torch.randint(2, (400,), generator=seeded())
    assert torch.equal(qam.demap(qam.map(bits), 0.01) > 0, bits.bool())


@pytest.mark.parametrize("cls", [nt.ID, nt.BeamSearch, nt.SphereDecoder])
def test_a_detector_that_needs_the_grid_says_so(cls):
    link = nt.Link(nt.NAFDM(), Turned(4))
    with pytest.raises(nt.InputError, match="needs plain QAM and not 4-point Turned; use mmse"):
        nt.evaluate(link, {"it": on(link, cls)}, 10)


def test_other_points_get_no_analytical_curve_and_no_detector_of_plain_qam():
    link = nt.Link(nt.NAFDM(), Turned(4))
    assert nt.analysis.baselines(link, [10]) == []
    with pytest.raises(nt.InputError, match="another link"):
        nt.evaluate(link, {"it": nt.MMSE(link.waveform, QPSK)}, 10)


def test_a_map_with_memory_is_told():
    class Spinning(nt.QAM):
        def map(self, bits, dtype=None):
            symbols = super().map(bits, dtype)
            return symbols * 1j ** torch.arange(symbols.shape[-1])

    with pytest.warns(nt.SettingWarning, match="each symbol by its own bits"):
        nt.Link(nt.NAFDM(), Spinning(4))


@pytest.mark.parametrize(
    "make",
    [
        lambda gain: nt.Link(ByMatrix(gain * unitary(32)), QPSK),
        lambda gain: nt.Link(nt.NAFDM(), QPSK, transmit_block=Gain(gain)),
    ],
)
def test_more_power_is_scaled_back_and_less_is_told(make):
    with warnings.catch_warnings(action="error"):
        plain = make(1.0)(8, 10.0, seeded())
    with pytest.warns(nt.SettingWarning, match=r"power 4 \(\+6.0 dB\); the link scales that to 1"):
        louder = make(2.0)(8, 10.0, seeded())
    torch.testing.assert_close(louder.received, plain.received)
    with pytest.warns(nt.SettingWarning, match=r"-6.0 dB.*the true one is that much lower"):
        make(0.5)


@pytest.mark.parametrize("part", ["waveform", "constellation"])
def test_a_training_gains_nothing_from_power(part):
    parts = {"waveform": ByMatrix(unitary(32), True), "constellation": LearnedPoints()}
    link = nt.Link(**{"waveform": nt.NAFDM(), "constellation": QPSK, part: parts[part]})
    table, bits = parts[part].table, torch.randint(2, (4000, 64), generator=seeded())
    link.modulate(bits).abs().square().mean().backward()
    assert (table.grad.conj() * table).sum().real.abs() < 1e-3
    with pytest.warns(nt.SettingWarning, match="the link scales that to 1"):
        nt.train(link, on(link, nt.MMSE), (0, 4), 10, lr=0.1, waveform_lr=0.1, **FEW)
    assert link.modulate(bits).abs().square().mean().item() == pytest.approx(1, abs=0.02)


def test_a_block_never_runs_in_train_mode():
    modes = []

    class Dropping(nn.Dropout):
        def forward(self, samples):
            modes.append(self.training)
            return samples * super().forward(torch.ones(samples.shape))

    link = nt.Link(nt.NAFDM(), QPSK, transmit_block=Dropping(), receive_block=Dropping().eval())
    nt.train(link, on(link, nt.UnfoldedVAMP, iterations=2), steps=2, **FEW)
    assert modes and not any(modes)
    assert link.transmit_block.training and not link.receive_block.training


@pytest.fixture
def learned_chirps(tmp_path):
    link = paper_link(learnable=["c1", "c2"], c1=0.07, c2=0.01)
    nt.save_detector(on(link, nt.UnfoldedEP), tmp_path / "chirps.pt")
    return tmp_path / "chirps.pt"


def test_load_weights_brings_the_learned_waveform(learned_chirps):
    link = paper_link(learnable=["c1", "c2"])
    nt.load_weights(on(link, nt.UnfoldedEP), learned_chirps)
    assert (link.waveform.value("c1"), link.waveform.value("c2")) == (0.07, 0.01)
    nt.load_weights(on(paper_link(c1=0.07, c2=0.01), nt.UnfoldedEP), learned_chirps)


def test_a_fixed_waveform_is_refused_unless_that_is_meant(learned_chirps):
    link = paper_link()
    with pytest.raises(nt.InputError, match=r"learned waveform.c1, waveform.c2.*transmitter=False"):
        nt.load_weights(on(link, nt.UnfoldedEP), learned_chirps)
    nt.load_weights(on(link, nt.UnfoldedEP), learned_chirps, transmitter=False)
    assert link.waveform.value("c1") == 5 / 64


def test_a_network_without_parts_gets_them_into_its_link(tmp_path):
    link, other = (nt.Link(nt.NAFDM(), LearnedPoints()) for _ in range(2))
    link.constellation.table.data *= 1j
    nt.save_detector(nn.Linear(2, 2), tmp_path / "w.pt", link=link)
    with pytest.raises(nt.InputError, match="pass link="):
        nt.load_weights(nn.Linear(2, 2), tmp_path / "w.pt")
    nt.load_weights(nn.Linear(2, 2), tmp_path / "w.pt", other)
    assert torch.equal(other.constellation.table, link.constellation.table)


def test_a_transmitter_that_moved_on_is_told(learned_chirps):
    link = paper_link(learnable=["c1", "c2"])
    detector = nt.load_weights(on(link, nt.UnfoldedEP), learned_chirps)
    link.waveform.c1.data += 0.01
    with pytest.warns(nt.LinkMismatchWarning, match="transmitter has changed since it was loaded"):
        nt.evaluate(link, {"it": detector}, 10, None, 4, baselines=False)


def test_the_command_evaluates_the_learned_waveform(run, learned_chirps):
    keys = "waveform.learnable=[c1,c2]", f"detectors.unfolded_ep.weights={learned_chirps}"
    said = run("evaluate", "detectors=[unfolded_ep]", "snr_db=5", *keys, "output_dir=out")
    assert nt.Results.read("out").link["waveform"]["c1"] == 0.07 and "trained for" not in said.err


class Doubled(nn.Module):
    def forward(self, values):
        return 2 * values


def parametrized():
    link = nt.Link(ByMatrix(unitary(32), learns=True), QPSK)
    detector = on(link, nt.UnfoldedVAMP, iterations=3)
    parametrize.register_parametrization(detector, "log_damping", Doubled())
    nn.utils.parametrizations.orthogonal(link.waveform, "table")
    return link, detector


def test_parametrized_weights_load_with_and_without_their_parametrization(tmp_path):
    link, detector = parametrized()
    path = nt.train(link, detector, steps=2, output_dir=tmp_path, waveform_lr=0.01, **FEW).weights
    wanted = answer(link, detector)[0]
    plain = nt.load_detector(path)
    assert type(plain) is nt.UnfoldedVAMP
    torch.testing.assert_close(answer(link, plain)[0], wanted, rtol=1e-4, atol=1e-4)
    other, fresh = parametrized()
    torch.testing.assert_close(answer(other, nt.load_weights(fresh, path))[0], wanted)


class Mixed(nt.Waveform):
    def __init__(self, mix):
        super().__init__(16)
        self.mix = mix

    def modulate(self, symbols):
        return symbols @ self.mix.weight.to(symbols).T

    def demodulate(self, samples):
        return samples @ self.mix.weight.to(samples).conj()


def test_a_parametrized_layer_is_built_again_with_its_value(tmp_path):
    layer = nn.Linear(16, 16, bias=False, dtype=torch.complex64)
    waveform = Mixed(nn.utils.parametrizations.orthogonal(layer))
    nt.save_detector(nt.UnfoldedVAMP(waveform, QPSK), tmp_path / "w.pt")
    torch.testing.assert_close(
        nt.load_detector(tmp_path / "w.pt").waveform.mix.weight, layer.weight
    )


def changed(base, name, change):
    """A subclass in which ``change`` is applied to what one method or property gives."""
    own = getattr(base, name)
    if isinstance(own, property):
        return type("Changed", (base,), {name: property(lambda self: change(own.fget(self)))})
    return type("Changed", (base,), {name: lambda self, *given: change(own(self, *given))})


@pytest.mark.parametrize(
    ("base", "name", "told"),
    [
        (nt.NAFDM, "matrix", "matrix is not that of modulate"),
        (nt.NAFDM, "subcarriers", "matrix is not that of modulate"),
        (nt.NAFDM, "forward", "forward has no effect in a link; override modulate"),
        (nt.QAM, "points", "as one of its points"),
        (nt.QAM, "levels", "map does not send its levels"),
        (nt.QAM, "forward", "override map"),
        (nt.DoublySelectiveChannel, "forward", "override sample"),
    ],
)
def test_a_change_that_is_not_sent_is_told(base, name, told):
    parts = [nt.NAFDM(), QPSK, nt.DoublySelectiveChannel()]
    parts = [changed(base, name, lambda x: 2 * x)() if type(p) is base else p for p in parts]
    with pytest.warns(nt.SettingWarning, match=told):
        link = nt.Link(*parts)
    sent = nt.Link(nt.NAFDM(), QPSK)(8, 10.0, seeded()).received
    torch.testing.assert_close(link(8, 10.0, seeded()).received, sent)


def test_own_labels_and_antennas_are_not_passed_by():
    def received(backend, qam=QPSK, antennas=None):
        link = nt.Link(nt.NAFDM(), qam, backend=backend, antennas=antennas)
        return link(8, 200.0, seeded()).received

    inverted = changed(nt.QAM, "to_default_labels", torch.neg)()
    weak = changed(nt.Antennas, "sample", lambda channel: channel.with_taps(channel.taps / 2))()
    torch.testing.assert_close(received("auto", inverted), -received("torch"))
    torch.testing.assert_close(received("auto", antennas=weak), received("torch") / 2)


@pytest.mark.parametrize(
    ("cls", "layer", "method"),
    [
        (nt.UnfoldedSoftID, "calibration", "forward"),
        (nt.UnfoldedPIC, "calibration", "forward"),
        (nt.WindowedEP, "windows", "score_levels"),
    ],
)
def test_a_replaced_layer_runs(cls, layer, method):
    def halved(answer):
        return answer / 2 if torch.is_tensor(answer) else answer._replace(logits=answer.logits / 2)

    link = paper_link()
    seen, detectors = link(16, 10.0, seeded()).observation, [on(link, cls, backend="torch")]
    detectors += [on(link, cls), on(link, cls, backend="torch")]
    for detector in detectors[1:]:
        own = getattr(detector, layer)
        own.__class__ = changed(type(own), method, halved)
    with torch.no_grad():
        plain, ours, wanted = (detector(*seen).logits for detector in detectors)
    assert (ours - wanted).norm() < 1e-2 * (plain - wanted).norm()


def test_an_attribute_that_hides_a_method_is_refused():
    waveform = Shuffled()
    waveform.matrix = unitary(32)
    with pytest.raises(nt.InputError, match="are methods; rename yours"):
        nt.Link(waveform, QPSK)


def test_no_closed_form_stands_in_for_a_changed_channel_or_noise():
    def curves(channel, **parts):
        link = nt.Link(nt.OFDM(8), QPSK, channel)
        for name, part in parts.items():
            setattr(link, name, part)
        return {point.name: point.ber for point in nt.analysis.baselines(link, [5.0])}

    steady = changed(nt.DoublySelectiveChannel, "draw_paths", lambda p: (p[0].sgn(), p[1]))
    found, without_fading = curves(steady(1, 0, 0)), nt.analysis.awgn_ber(4, 5.0)
    assert found["Matched-filter bound"] == pytest.approx(without_fading, rel=1e-4)
    assert not any("closed form" in name for name in found)
    weak = changed(nt.AWGNChannel, "sample", lambda channel: channel.with_taps(channel.taps / 2))
    assert "AWGN, closed form" in curves(nt.AWGNChannel()).keys() - curves(weak()).keys()
    assert not curves(nt.AWGNChannel(), noise=changed(nt.AWGN, "forward", torch.conj)())
    blind = changed(nt.ImperfectCSI, "forward", lambda channel: channel.with_taps(-channel.taps))
    assert list(curves(nt.AWGNChannel(), csi=blind())) == ["Matched-filter bound"]


def test_a_waveform_that_cannot_be_built_again_is_refused_and_still_loads(tmp_path):
    waveform = outsiders.Shuffled()
    waveform.order = lambda: torch.arange(32).flip(0)
    nt.save_detector(nt.UnfoldedEP(waveform, QPSK, damping=0.5), tmp_path / "w.pt")
    with pytest.raises(nt.InputError, match=r"sends something else.*call load_weights"):
        nt.load_detector(tmp_path / "w.pt")
    loaded = nt.load_weights(nt.UnfoldedEP(waveform, QPSK), tmp_path / "w.pt")
    assert loaded.log_damping.exp().tolist() == [0.5] * 4


@pytest.mark.parametrize(("count", "size"), [(256, 1024), (100, 1024)])
def test_too_many_antennas_are_refused_before_a_frame_is_drawn(count, size, monkeypatch):
    monkeypatch.setattr(nt.Link, "forward", None)
    with pytest.raises(nt.InputError, match=rf"{count}.*GiB.*lower (antennas|one)"):
        link = nt.Link(nt.AFDM(size), QPSK, antennas=nt.Antennas(count, count))
        nt.evaluate(link, {"it": on(link, nt.MMSE)}, 10)
