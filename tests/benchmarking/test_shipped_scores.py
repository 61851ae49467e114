"""The rivals' shipped counts, and what is read off them."""

import json
import re

import numpy as np
import pytest
from support import ROOT

import nafdm_torch as nt
from nafdm_torch.benchmarking import LINKS, VERSION, Score
from nafdm_torch.benchmarking.entries import RIVALS, Attempt
from nafdm_torch.detectors.common.weights import identify
from nafdm_torch.simulation.rows import point_row
from nafdm_torch.simulation.tally import LOTS, Tally


@pytest.fixture(scope="module")
def shipped():
    return nt.Scores.read()


def test_every_rival_has_each_links_frames_or_a_reason(shipped):
    assert shipped.version == VERSION
    assert shipped.links == {name: on.describe() for name, on in LINKS.items()}
    for name, on in LINKS.items():
        for rival in on.rivals:
            score = shipped.score(name, rival)
            frames = {row["snr_db"]: row["frames"] for row in score.rows}
            assert frames == on.test_frames or re.search("streams apart|real axes", score.reason)
            assert [*map(sum, score.lots)] == [row["bit_errors"] for row in score.rows]
            assert len(score.trials) == 3 * bool(score.weights)


def test_with_no_network_it_gives_the_shipped_table(shipped):
    assert nt.benchmark({}).rows() == shipped.rows()


@pytest.mark.slow
@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_is_still_built_as_it_was(name, shipped):
    link = next(on for on in LINKS.values() if name in on.rivals)
    attempt, score = Attempt(RIVALS[name], link), shipped.score(link.name, name)
    network = attempt.built(0)[1]
    assert json.loads(json.dumps(identify(network, with_weights=False))) == score.identity
    assert attempt.learned(network) == score.weights
    assert not score.weights or attempt.recipe(network).lr == score.trials[0][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "name"),
    [*((link, "mmse") for link in LINKS), ("paper", "soft_id"), ("paper", "beam_search")],
)
def test_shipped_counts_are_simulated_again(link, name, shipped):
    before, now = shipped.score(link, name), Attempt(RIVALS[name], LINKS[link]).score({}, 0)
    assert now.rows[0].keys() == before.rows[0].keys()
    assert now.multiplications == pytest.approx(before.multiplications, rel=0.01)
    # Another processor rounds a few decisions the other way. Other frames would change most lots.
    for ours, theirs in zip(np.array(now.lots), np.array(before.lots), strict=True):
        assert abs(ours - theirs).sum() <= 0.01 * theirs.sum() + 4


@pytest.mark.slow
def test_a_shipped_training_is_repeated(shipped):
    before = shipped.score("paper", "oamp_net2")
    on = nt.BenchmarkLink("again", LINKS["paper"].link, {10: 1024, 12.5: 4096}, (10, 20), 32)
    now = Attempt(RIVALS["oamp_net2"], on).score(dict(before.trials), 0)
    for ours, theirs in zip(np.array(now.lots), np.array(before.lots), strict=False):
        assert abs(ours - theirs).sum() <= 0.05 * theirs.sum()


def test_the_manual_has_the_shipped_table_and_the_weights_stay_small(shipped):
    assert shipped.markdown() == (ROOT / "docs/gallery/ranking.md").read_text("utf-8")
    files = (ROOT / "nafdm_torch").glob("*/shipped/**/*.*")
    assert sum(file.stat().st_size for file in files) < 10e6


def made_up(curves, frames=4096):
    """Scores from the bit errors of each frame, ``[2 points, frames]``."""
    summary = dict.fromkeys(("nominal_se", "true_se", "snr_over_ebn0_db"), 1) | {"payload_bits": 64}

    def score(name, errors):
        tallies = [Tally(frames, *map(int, (e.sum(), (e > 0).sum(), e @ e))) for e in errors]
        rows = [
            point_row(summary, "", snr, one) for snr, one in zip((10, 13), tallies, strict=True)
        ]
        return Score("l", name, rows=rows, lots=errors.reshape(2, -1, LOTS).sum(1).tolist(), time=1)

    about = {"title": "", "target_ber": 1e-3, "training_frames": 0, "has_hardware": False}
    return nt.Scores({"l": about}, [score(*item) for item in curves.items()], ["a"])


def fading(random, factors):
    """Errors whose mean in each frame all detectors share: BER 3e-3 and 3e-4 times a factor."""
    means = 64 * np.array([[3e-3], [3e-4]]) * random.gamma(0.02, 50, (2, 4096))
    return {name: random.poisson(factor * means) for name, factor in factors.items()}


@pytest.mark.slow
def test_paired_intervals_hold_the_true_gap_and_equals_seldom_beat_each_other():
    random, held, beaten = np.random.default_rng(0), 0, 0
    for _ in range(200):
        scores = made_up(fading(random, {"a": 1, "b": 1, "c": 2}))
        gap = scores.gap("l", "c", "a")
        held += gap.low <= 3 * np.log10(2) <= gap.high
        beaten += scores.beats("l", "a", "b") or scores.beats("l", "b", "a")
    # Three standard deviations round 95 % and 5 % of 200.
    assert 181 <= held <= 199 and 1 <= beaten <= 19


def test_pairing_tells_apart_what_the_intervals_do_not_and_ranks_a_floor_last():
    scores = made_up(fading(np.random.default_rng(1), {"floor": 20, "b": 1.4, "a": 1, "worse": 40}))
    assert [score.detector for score in scores.ranked("l")] == ["a", "b", "floor", "worse"]
    ours, theirs = scores.crossing("l", "a"), scores.crossing("l", "b")
    assert ours.high > theirs.low and scores.beats("l", "a", "b")
    assert scores.gap("l", "b", "a").value == pytest.approx(theirs.value - ours.value)
    assert scores.gap("l", "floor", "a").value is None and scores.beats("l", "floor", "worse")
    assert "a beats: b, floor, worse. It loses to: none." in str(scores)
    (axes,) = scores.plot("time").axes
    never = {label.get_text(): label.get_position()[1] for label in axes.get_yticklabels()}["Never"]
    places = [line.get_ydata()[0] for line in axes.lines[:4]]
    assert places == [ours.value, theirs.value, never, never]
