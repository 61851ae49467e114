"""A learned or changed transmitter comes back from a weights file."""

import outsiders
import pytest
import torch
from networks import on
from outsiders import FEW, ByMatrix, LearnedPoints, answer, unitary
from support import paper_link
from torch import nn
from torch.nn.utils import parametrize

import nafdm_torch as nt

pytestmark = [
    pytest.mark.usefixtures("no_pictures", "no_report"),
    pytest.mark.filterwarnings("ignore:training "),
]
QPSK = nt.QAM(4)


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


def test_a_waveform_that_cannot_be_built_again_is_refused_and_still_loads(tmp_path):
    waveform = outsiders.Shuffled()
    waveform.order = lambda: torch.arange(32).flip(0)
    nt.save_detector(nt.UnfoldedEP(waveform, QPSK, damping=0.5), tmp_path / "w.pt")
    with pytest.raises(nt.InputError, match=r"sends something else.*call load_weights"):
        nt.load_detector(tmp_path / "w.pt")
    loaded = nt.load_weights(nt.UnfoldedEP(waveform, QPSK), tmp_path / "w.pt")
    assert loaded.log_damping.exp().tolist() == [0.5] * 4
