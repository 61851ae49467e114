"""Counts of multiplications, against counts by hand."""

import cProfile
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from networks import on
from support import paper_link
from torch import nn

import nafdm_torch as nt
from nafdm_torch.analysis import count_multiplications

LINK, N = paper_link(), 32


class Applies(nn.Module):
    """Its logits are the real and imaginary parts of what ``work`` makes of the samples."""

    def __init__(self, work):
        super().__init__()
        self.work = work

    def forward(self, received, channel, noise_var):
        found = self.work(received)
        return (torch.view_as_real(found) if found.is_complex() else found).flatten(1)


def on_axes(layer, shape=(2 * N,)):
    layer.eval()
    return lambda received: layer(torch.view_as_real(received).reshape(-1, *shape))


def own_count(work):
    return count_multiplications(LINK, Applies(work), 10, frames=3)


@pytest.mark.parametrize(
    ("work", "expected"),
    [
        (lambda r: r + r.roll(1, -1), 0),
        (lambda r: r * r.conj(), 4 * N),
        (lambda r: 0.5 * r, 2 * N),
        (torch.fft.fft, 4 * N / 2 * 5),
        # The matrix is the same for the whole batch, so making it is free.
        (lambda r: r @ (torch.eye(N, dtype=r.dtype) * 3j), 4 * N * N),
        (lambda r: torch.linalg.inv(torch.diag_embed(r))[:, 0], 4 * N**3),
        (on_axes(nn.Sequential(nn.Linear(64, 10), nn.ReLU(), nn.Linear(10, 64))), 2 * 640),
        (on_axes(nn.Conv1d(2, 2, 5, padding=2), (2, N)), 2 * 2 * 5 * N),
        (on_axes(nn.ConvTranspose1d(4, 2, 2, stride=2), (4, 16)), 4 * 2 * 2 * 16),
    ],
)
def test_a_users_network_is_counted_as_by_hand(work, expected):
    assert own_count(work) == expected


def test_fused_layers_show_their_products():
    lstm = nn.LSTM(2, 2, batch_first=True)
    recurrent = own_count(lambda r: lstm(torch.view_as_real(r))[0])
    assert recurrent == N * (4 * 2 * (2 + 2) + 8 * 2)
    attending = own_count(on_axes(nn.TransformerEncoderLayer(2, 2, 8, batch_first=True), (N, 2)))
    products = N * (4 * 2 * 2 + 2 * 2 * 8) + 2 * N * N * 2
    assert products + 2 * N * N < attending < products + 6 * N * N


def test_work_outside_torch_is_never_taken_for_free():
    network = Applies(lambda r: torch.from_numpy(np.fft.fft(r.numpy())))
    with pytest.raises(nt.InputError, match=r"outside torch.*multiplications_per_frame"):
        count_multiplications(LINK, network, 10)
    network.multiplications_per_frame = 320
    assert count_multiplications(LINK, network, 10) == 320


def test_the_formula_of_vamp_agrees_with_its_operations_in_torch():
    class Rewritten(nt.UnfoldedVAMP):
        def detect(self, received, channel, noise_var):
            return super().detect(received, channel, noise_var)

    formula, traced = (
        count_multiplications(LINK, on(LINK, cls, iterations=3), 10, 2)
        for cls in (nt.UnfoldedVAMP, Rewritten)
    )
    assert formula == pytest.approx(traced, rel=0.05) and formula != traced


def test_counts_grow_with_n_as_the_algorithms_do():
    def growth(cls):
        links = paper_link(num_subcarriers=256), paper_link(num_subcarriers=512)
        short, long = (count_multiplications(link, on(link, cls), 10) for link in links)
        return long / short

    assert 2 < growth(nt.MMSE) < 2.3 and 2 < growth(nt.UnfoldedVAMP) < 2.3
    assert 3.8 < growth(nt.SoftID) < 4.6 and 7.8 < growth(nt.UnfoldedEP) <= 8


def test_pruning_saves_what_the_paper_says():
    wide, narrow = (
        count_multiplications(LINK, on(LINK, nt.SoftID, ici_span=span), 10) for span in (31, 7)
    )
    assert wide - narrow == 4 * 10 * (31 - 7) * N


@pytest.mark.parametrize("cls", [nt.WindowedEP, nt.SphereDecoder, nt.BeamSearch])
def test_a_search_costs_more_in_noise(cls):
    noisy, clean = (count_multiplications(LINK, on(LINK, cls), snr, 4) for snr in (12, 40))
    assert noisy > 1.05 * clean > count_multiplications(LINK, on(LINK, nt.MMSE), 40)


def test_windows_count_alike_as_a_kernel_and_in_torch():
    compiled, plain = (
        count_multiplications(LINK, on(LINK, nt.WindowedEP, backend=backend), 12, 4)
        for backend in ("auto", "torch")
    )
    assert compiled == pytest.approx(plain, rel=0.01)


def test_every_algorithm_of_ours_has_a_formula():
    ours = [getattr(nt.detectors, name) for name in nt.detectors.__all__]
    ours = [cls for cls in ours if isinstance(cls, type) and issubclass(cls, nt.Detector)]
    steps = nt.detectors.Steps.of(LINK, 4 * N * N)
    for cls in (cls for cls in ours if cls.detect is not nt.Detector.detect):
        detector = cls(nt.OFDM(N), LINK.constellation) if cls is nt.OneTap else on(LINK, cls)
        least = steps.transform if cls is nt.OneTap else steps.equalizer
        assert detector.known_cost(steps).multiplications > least


@pytest.mark.parametrize("cls", [nt.UnfoldedEP, nt.BeamSearch])
def test_a_filled_frame_is_counted_by_its_symbols(cls):
    links = [nt.Link(w, nt.QAM(4)) for w in (nt.NAFDM(), nt.NAFDM().filled(), nt.NAFDM(37))]
    few, filled, many = (count_multiplications(link, on(link, cls), 60, 2) for link in links)
    assert 1.2 * few < filled <= many


def test_a_users_profiler_goes_on():
    with cProfile.Profile():
        before = sys.getprofile()
        own_count(lambda r: r)
        assert sys.getprofile() is before


def test_an_evaluation_stores_the_counts_and_adds_them_to_a_run_without(tmp_path, no_report):
    detectors = {
        "mmse": on(LINK, nt.MMSE),
        "own": Applies(torch.fft.fft),
        "numpy": Applies(lambda r: torch.from_numpy(r.numpy())),
    }

    def evaluate():
        nt.evaluate(LINK, detectors, [5, 10, 15], 10, output_dir=tmp_path, baselines=False)
        return nt.Results.read(tmp_path)

    first = evaluate()
    counts = {"mmse": count_multiplications(LINK, detectors["mmse"], 5), "own": 2 * N * 5}
    expected = {(name, snr): count for name, count in counts.items() for snr in (5, 10, 15)}
    assert first.multiplications == expected
    replace(first, multiplications={}).save(tmp_path)
    again = evaluate()
    assert (again.multiplications, again.tallies) == (expected, first.tallies)
    with pytest.warns(nt.ResultWarning, match=r"no count of operations.*numpy"):
        axes = nt.plot(tmp_path, Figure().subplots(), x="operations", snr_db=10)
    assert [line.get_xdata()[0] for line in axes.lines[::2]] == list(counts.values())


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_subclass_of_ep_costs_ep_and_its_own_part(backend):
    class Scored(nt.UnfoldedEP):
        def score_levels(self, cavity):
            return 0.9 * cavity.scores

    class Wrapped(nt.UnfoldedEP):
        def detect(self, received, channel, noise_var):
            return super().detect(2 * received, channel, noise_var)

    plain, scored, wrapped = (
        count_multiplications(LINK, on(LINK, cls, backend=backend), 10, 2)
        for cls in (nt.UnfoldedEP, Scored, Wrapped)
    )
    # Beside those come the checks on the frames, and the decisions.
    assert (
        plain + 5 * 2 * N * 2 <= scored < 1.01 * plain and plain + 2 * N <= wrapped < 1.01 * plain
    )


def test_fixed_work_is_counted_on_a_few_frames_and_counting_can_be_turned_off():
    sizes = []
    network = Applies(lambda received: sizes.append(len(received)) or received)
    results = nt.evaluate(LINK, {"it": network}, 10, None, 4096, baselines=False)
    counted, sizes[:] = sum(sizes), []
    without = nt.evaluate(
        LINK, {"it": network}, 10, None, 4096, baselines=False, multiplications=False
    )
    assert counted - sum(sizes) < 40 and results.multiplications and not without.multiplications
