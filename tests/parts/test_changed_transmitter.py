"""A waveform, an alphabet or a block that the user changed is the one that runs."""

import warnings

import pytest
import torch
from networks import on
from outsiders import FEW, ByMatrix, Gain, LearnedPoints, Shuffled, Turned, answer, unitary
from support import DOUBLE, seeded
from torch import nn

import nafdm_torch as nt

pytestmark = [
    pytest.mark.usefixtures("no_pictures", "no_report"),
    pytest.mark.filterwarnings("ignore:training "),
]
QPSK = nt.QAM(4)
COMPILED = [nt.MMSE, nt.ID, nt.SoftID, nt.UnfoldedPIC, nt.UnfoldedEP, nt.WindowedEP, nt.BeamSearch]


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
    ours = cls(waveform, qam)(received, channel, noise_var)
    plain = cls(waveform, nt.QAM(order), backend="torch")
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


@pytest.mark.parametrize("cls", [nt.ID, nt.SphereDecoder])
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


@pytest.mark.parametrize(("count", "size"), [(256, 1024), (100, 1024)])
def test_too_many_antennas_are_refused_before_a_frame_is_drawn(count, size, monkeypatch):
    monkeypatch.setattr(nt.Link, "forward", None)
    with pytest.raises(nt.InputError, match=rf"{count}.*GiB.*lower (antennas|one)"):
        link = nt.Link(nt.AFDM(size), QPSK, antennas=nt.Antennas(count, count))
        nt.evaluate(link, {"it": on(link, nt.MMSE)}, 10)
