"""One overridden method runs or is told of, and no kernel or closed form passes it by."""

import pytest
import torch
from networks import on
from outsiders import Shuffled, unitary
from support import paper_link, seeded

import nafdm_torch as nt

pytestmark = [
    pytest.mark.usefixtures("no_pictures", "no_report"),
    pytest.mark.filterwarnings("ignore:training "),
]
QPSK = nt.QAM(4)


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
