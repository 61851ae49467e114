"""Hardware that a lab has measured: an amplifier's two signals, and a phase-noise mask."""

import math

import numpy as np
import pytest
import scipy.io
import torch
from support import close, lab_amplifier, lab_signal, seeded

import nafdm_torch as nt

pytestmark = pytest.mark.filterwarnings("error::nafdm_torch.ResultWarning")
INPUTS = lab_signal(1500)
OUTPUTS = lab_amplifier(INPUTS)


def nmse_db(found, true):
    return 10 * math.log10(np.mean(abs(np.asarray(found) - true) ** 2) / np.mean(abs(true) ** 2))


@pytest.fixture(scope="module")
def model():
    return nt.MeasuredAmplifier(INPUTS, OUTPUTS)


@pytest.mark.parametrize("delay", [37, -5])
def test_it_fits_on_the_files_scale_whatever_their_delay_and_gain(delay):
    noise = 0.02 * lab_signal(1500, seed=2, share=1)
    gain, fresh = 2e-4 * np.exp(2.5j), 0.8 * lab_signal(1024, seed=1)
    model = nt.MeasuredAmplifier(3e4 * INPUTS, gain * np.roll(OUTPUTS + noise, delay))
    assert model.delay == delay and model.peak == pytest.approx(3e4, rel=0.2)
    # 280 held-out samples of noise have their power to about 0.3 dB, and the fit adds to it.
    assert model.nmse_db == pytest.approx(nmse_db(OUTPUTS + noise, OUTPUTS), abs=2)
    assert nmse_db(model(torch.tensor(3e4 * fresh)) / gain, lab_amplifier(fresh)) < -42
    ours, plain = (
        nt.Amplifier(10, one)(torch.tensor(lab_signal(256, share=1) / INPUTS.std()))
        for one in (model, nt.MeasuredAmplifier(INPUTS, OUTPUTS))
    )
    assert nmse_db(ours, plain.numpy()) < -35


def test_the_last_fifth_is_held_out(model):
    spoilt = np.concatenate([OUTPUTS[:1200], 1.05 * OUTPUTS[1200:]])
    other = nt.MeasuredAmplifier(INPUTS, spoilt)
    assert torch.equal(other.weights, model.weights)
    assert other.nmse_db == pytest.approx(20 * math.log10(0.05 / 1.05), abs=0.2)
    assert other.describe() != model.describe()


def test_it_saturates_beyond_what_was_measured(model):
    steady = model.peak * torch.tensor([[1.0], [50.0]]).expand(2, 64) + 0j
    close(model(steady)[1], model(steady)[0].numpy(), 1e-5)


@pytest.mark.slow
def test_files_as_labs_have_them_give_one_model(tmp_path, model):
    rows = [(repr(value.real), repr(value.imag)) for value in INPUTS.tolist()]
    texts = {
        "plain.csv": "I,Q\n" + "".join(f"{i},{q}\n" for i, q in rows),
        "bare.txt": "".join(f"{i} {q}\n" for i, q in rows),
        "scope.csv": "Capture, port 1\nTime (s);Q (V);I (V)\n"
        + "".join(f"{n};{q};{i}\n".replace(".", ",") for n, (i, q) in enumerate(rows)),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    np.save(tmp_path / "x.npy", INPUTS)
    scipy.io.savemat(tmp_path / "x.mat", {"pa_in": INPUTS})
    INPUTS.tofile(tmp_path / "x.cf64")
    for path in tmp_path.iterdir():
        assert nt.MeasuredAmplifier(path, OUTPUTS).describe() == model.describe(), path


def test_what_was_not_measured_is_refused_or_named(tmp_path, model):
    (tmp_path / "polar.csv").write_text("magnitude,phase\n1,2\n3,4\n5,6\n")
    for inputs, outputs, cause in [
        (INPUTS, OUTPUTS.conj(), "I and Q are not exchanged"),
        (INPUTS[:100], OUTPUTS[:100], "longer stretches"),
        (INPUTS.real, OUTPUTS, "real samples"),
        (INPUTS, OUTPUTS * np.nan, "outputs holds NaN"),
        (tmp_path / "polar.csv", OUTPUTS, "which columns are I and Q"),
        (tmp_path / "absent.csv", OUTPUTS, "absent.csv"),
    ]:
        with pytest.raises(nt.InputError, match=cause):
            nt.MeasuredAmplifier(inputs, outputs)
    with pytest.warns(nt.MisfitWarning, match="larger than any that was measured"):
        nt.Amplifier(3, model)
    with pytest.warns(nt.MisfitWarning, match="2 times the bandwidth"):
        nt.Amplifier(9, model, oversampling=2)


def test_a_mask_is_the_spectrum_of_the_phase():
    mask = [[1e3, -60], [1e4, -80], [1e5, -110], [2e5, -110]]
    oscillator = nt.Oscillator(phase_noise_mask=mask, sample_rate_hz=1.024e6)
    phases = oscillator.phases(torch.Size([400, 1024]), seeded()).numpy()
    window = np.blackman(1024)
    density = np.mean(abs(np.fft.rfft(phases * window)) ** 2, 0) / (window @ window) / 1.024e6
    # 400 frames give each bin to 0.22 dB.
    for khz, level in {10: -80, 32: -80 - 30 * math.log10(3.2), 150: -110, 400: -110}.items():
        assert 10 * math.log10(density[khz]) == pytest.approx(level, abs=0.9)


def test_a_lorentzian_mask_strays_as_wieners_walk_does():
    width, rate, size = 500.0, 1e6, 64
    mask = [[f, 10 * math.log10(width / (2 * math.pi * f**2))] for f in (1e-2, 1e6)]
    oscillator = nt.Oscillator(phase_noise_mask=mask, sample_rate_hz=rate)
    phases = oscillator.phases(torch.Size([4000, size]), seeded())
    walk = 2 * math.pi * width * size / rate
    # Each frame gives about one sample of these, so 4000 have them to 2.2 %.
    assert (phases[:, -1] - phases[:, 0]).var().item() == pytest.approx(walk, rel=0.09)
    assert phases.var().item() == pytest.approx(walk / 6, rel=0.09)
    assert oscillator.mask_variances(size)[0] == pytest.approx(walk / 6, rel=0.03)


def test_a_masks_file_gives_its_units_and_what_is_unclear_is_refused(tmp_path):
    def read(text):
        (tmp_path / "mask.csv").write_text(text)
        return nt.Oscillator(phase_noise_mask=tmp_path / "mask.csv").describe()["phase_noise_mask"]

    expected = [[1e3, -80.5], [1e6, -120]]
    assert read("1000,-80.5\n1e6,-120\n") == expected
    assert read("Our PLL\nL(f) [dBc/Hz];Offset (kHz)\n-120;1000\n-80,5;1\n") == expected
    for text, cause in {
        "offset_hz;dbc_hz\n1,000;-80\n10,000;-90\n": "thousands separator",
        "offset,level\n1,-80\n10,-90\n": "units",
        "1000,80\n1e6,120\n": "such as -120",
        "-80,1000\n-120,1e6\n": "which come first",
    }.items():
        with pytest.raises(nt.InputError, match=cause):
            read(text)
    with pytest.raises(nt.InputError, match="phase_noise_mask needs a sample rate"):
        nt.Link(nt.AFDM(16), nt.QAM(4), oscillator=nt.Oscillator(phase_noise_mask=expected))
    assert "phase_noise_mask" not in nt.Oscillator(0.1).describe()


@pytest.mark.slow
@pytest.mark.filterwarnings("default::nafdm_torch.ResultWarning")
def test_the_commands_take_measured_hardware(run, no_report):
    np.save("in.npy", INPUTS)
    np.save("out.npy", OUTPUTS)
    keys = [
        "amplifier.model._target_=nafdm_torch.MeasuredAmplifier",
        "amplifier.model.inputs=in.npy",
        "amplifier.model.outputs=out.npy",
        "amplifier.backoff_db=9",
        "oscillator.phase_noise_mask=[[1e3,-80],[1e6,-120]]",
        "oscillator.sample_rate_hz=1e6",
        "clock.timing_error=0.02",
        "dc_offset.level_db=-30",
        *("detectors=[mmse]", "snr_db=20", "stop.max_frames=8", "output_dir=e"),
    ]
    said = run("evaluate", *keys)
    title = " ".join(said.out.split())
    assert "measured phase noise, timing error of 0.02 samples, DC at -30 dB" in title
    assert "MeasuredAmplifier at a back-off of 9 dB" in title and "warning" not in said.err
    np.save("out.npy", lab_amplifier(1.1 * INPUTS))
    with pytest.raises(SystemExit):
        run("evaluate", *keys)
