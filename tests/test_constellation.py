import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logsumexp
from support import DOUBLE, close, normal, seeded

from nafdm_torch import QAM, InputError
from nafdm_torch.constellation import ORDERS
from nafdm_torch.errors import import_extra


def labels(qam):
    return (np.arange(qam.order)[:, None] >> np.arange(qam.bits_per_symbol)[::-1]) & 1


@pytest.mark.parametrize("order", ORDERS)
def test_points_are_sionnas(order):
    mapping, qam = import_extra("sionna.phy.mapping", "this test"), QAM(order).double()
    theirs = mapping.pam if order == 2 else mapping.qam
    close(qam.points, theirs(qam.bits_per_symbol, precision="double"), 1e-14)


@pytest.mark.parametrize("order", ORDERS)
def test_soft_values_equal_the_sums_over_all_points(order):
    qam, z = QAM(order).double(), normal(50)
    points, bits = qam.points.numpy(), labels(qam)
    scores = -(np.abs(z.numpy()[:, None] - points) ** 2) / 0.3
    expected = np.stack(
        [logsumexp(scores[:, b == 1], 1) - logsumexp(scores[:, b == 0], 1) for b in bits.T], 1
    )
    logits = qam.demap(z, 0.3)
    close(logits, expected.ravel())
    probability = expit(expected[:, None] * (2 * bits - 1)).prod(-1)
    mean = probability @ points
    close(qam.soft_symbols(logits), mean)
    close(
        qam.log_variance(logits), np.log((probability * np.abs(points - mean[:, None]) ** 2).sum(1))
    )


@given(st.sampled_from(ORDERS), st.integers(0, 1000))
def test_demapping_undoes_mapping(order, seed):
    qam = QAM(order)
    bits = torch.randint(2, (2, 3, 5 * qam.bits_per_symbol), generator=seeded(seed))
    symbols = qam.map(bits)
    assert symbols.dtype == torch.complex64 and qam.map(bits.double()).dtype == DOUBLE
    logits = qam.demap(symbols, 0.01, max_log=True)
    assert torch.equal(logits > 0, bits.bool()) and torch.equal(qam.decide(logits), symbols)


def test_variance_still_ranks_where_it_would_underflow():
    ranks = QAM(4).log_variance(torch.tensor([5e4, 9e4, 4e4, -9e4, -5e4, 9e4]))
    assert ranks[1] > ranks[0] == ranks[2]


@pytest.mark.parametrize("bits", [torch.ones(3), torch.tensor([1, -1])])
def test_bad_bits_are_refused(bits):
    with pytest.raises(InputError, match="bits"):
        QAM(4).map(bits)
