import math
import pickle
import sys

import pytest
import torch
from support import read_rows, seeded

import nafdm_torch as nt
from nafdm_torch import QAM, LDPCCode, Link
from nafdm_torch.constellation import ORDERS
from nafdm_torch.errors import import_extra
from nafdm_torch.simulation import StopRule, simulate


def test_positive_logits_mean_ones():
    code = pickle.loads(pickle.dumps(LDPCCode(64)))
    payload = torch.randint(2, (3, code.info_bits), generator=seeded(), dtype=torch.int8)
    logits = 8.0 * code.encode(payload) - 4
    assert logits.shape == (3, 12, 64)
    logits[:, 5, :10] *= -0.5
    assert torch.equal(code.decode(logits), payload)
    assert not torch.equal(code.decode(-logits), payload)


@pytest.mark.slow
def test_awgn_bler_equals_sionnas_own_chain():
    phy, count, snr_db = import_extra("sionna.phy", "this test"), 1500, 5.7
    link = Link(nt.AFDM(), QAM(4), nt.AWGNChannel(), code=LDPCCode(64))
    (tally,) = simulate(
        link, {"mmse": nt.MMSE(link.waveform, link.constellation)}, [snr_db], StopRule(None, count)
    ).values()

    phy.config.seed = 1
    encoder, noise = phy.fec.ldpc.LDPC5GEncoder(640, 768), torch.tensor(10 ** (-snr_db / 10))
    payload = phy.mapping.BinarySource()([count, 640])
    received = phy.channel.AWGN()(phy.mapping.Mapper("qam", 2)(encoder(payload)), noise)
    decoded = phy.fec.ldpc.LDPC5GDecoder(encoder)(
        phy.mapping.Demapper("app", "qam", 2)(received, noise)
    )
    theirs = (decoded != payload).any(-1).float().mean().item()
    assert 0.05 < theirs < 0.95
    assert abs(tally.frame_errors / count - theirs) < 4 * math.sqrt(
        2 * theirs * (1 - theirs) / count
    )


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("rate", [1, 1 / 3, 1 / 2, 2 / 3, 3 / 4, 5 / 6])
def test_ebn0_is_the_measured_energy_of_a_payload_bit(order, rate):
    qam = QAM(order)
    code = None if rate == 1 else LDPCCode(32 * qam.bits_per_symbol, rate)
    link = Link(nt.NAFDM(), qam, nt.AWGNChannel(), code=code)
    assert link.snr_over_ebn0_db == pytest.approx(10 * math.log10(rate * math.log2(order)))
    frames = link(200, 7 + link.snr_over_ebn0_db, seeded())
    sent = link.waveform.modulate(qam.map(frames.bits))
    bit_energy = sent.abs().square().sum() / frames.payload.numel()
    ebn0 = bit_energy / (frames.received - sent).abs().square().mean()
    assert ebn0 == pytest.approx(10**0.7, rel=4 * math.sqrt(2 / sent.numel()))


def test_a_coded_evaluation_counts_codewords_by_ebn0(run):
    run(
        "evaluate",
        "code=ldpc",
        "detectors=[soft_id]",
        "ebn0_db=[3,16]",
        "stop.max_frames=40",
        "output_dir=out",
    )
    low, high = read_rows("out/results.csv")
    assert float(low["ebn0_db"]) == 3 and float(low["snr_db"]) == pytest.approx(
        3 + 10 * math.log10(5 / 3)
    )
    assert int(low["bits"]) == 40 * 640 and float(low["bler"]) > 0.9 and float(high["bler"]) < 0.1


def test_logits_carry_what_redetection_found():
    link = Link(nt.NAFDM(), QAM(4), code=LDPCCode(64))
    detectors = {str(n): nt.SoftID(link.waveform, link.constellation, redetect=n) for n in (0, 32)}
    without, with_all = simulate(link, detectors, [14.0], StopRule(None, 300)).values()
    assert with_all.frame_errors < without.frame_errors / 2


@pytest.mark.parametrize(
    ("extra", "setting"),
    [("sionna", "code=ldpc"), ("sionna", "channel=tdl"), ("ray", "executor=ray")],
)
def test_a_missing_extra_says_what_to_install(refused, monkeypatch, extra, setting):
    for name in [extra, *(name for name in sys.modules if name.startswith(f"{extra}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    line = refused("evaluate", setting)
    assert line.startswith(f"error: {setting} needs") and f"pip install '.[{extra}]'" in line
