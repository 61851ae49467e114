"""One 5G LDPC code as Sionna constructs it: its graph, its encoding, and Sionna's decoder."""

import math
import warnings
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from nafdm_torch.errors import InputError, import_extra

MIN_INFO_BITS, MAX_INFO_BITS, MAX_BASE_GRAPH_2_BITS = 12, 8448, 3840
#: Sionna's decoder clips its inputs and messages here.
MAX_LOGIT = 20.0
# Sionna's decoder has no early stop. Most codewords need few iterations, so it is run in
# stages, and a word that meets all its parity checks leaves after these many.
EARLY_STOPS = (2, 3, 4, 6, 9, 13, 20, 30, 50)
CORE_ROWS = 4


def info_bit_choices(length: int) -> np.ndarray:
    """Every k that Sionna's encoder takes for n = ``length``. It does not repeat bits."""
    k = np.arange(MIN_INFO_BITS, MAX_INFO_BITS + 1)
    second = (k <= 3824) | ((k <= MAX_BASE_GRAPH_2_BITS) & (4 * k <= length))
    return k[(np.where(second, 5, 3) * k >= length) & (k / length <= 0.95)]


class Graph(NamedTuple):
    """The checks that the sent bits take part in. Nodes start with the information bits.

    Attributes:
        starts: Check c has the edges from ``starts[c]`` to ``starts[c + 1]``.
        nodes: The node at each edge.
        sent: The node of each sent bit.
        fillers: The nodes that are known to be 0. Any other that is not sent is punctured.
    """

    starts: np.ndarray
    nodes: np.ndarray
    sent: np.ndarray
    fillers: np.ndarray
    num_nodes: int
    info_bits: int


class Construction:
    """No module, so that a cast or move of the link leaves Sionna's blocks as they were built.

    Args:
        info_bits: k.
        order: For each bit as it is sent, its place in Sionna's codeword.
    """

    def __init__(self, info_bits: int, order: np.ndarray) -> None:
        self._ldpc, self.order = import_extra("sionna.phy.fec.ldpc", "code=ldpc"), order
        try:
            # It warns of rates above 948/1024, which the user has chosen.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                encoder = self._ldpc.LDPC5GEncoder(
                    info_bits, len(order), precision="single", device="cpu"
                )
        except ValueError as error:
            raise InputError(
                f"length={len(order)} with {info_bits} information bits: {error}"
            ) from error
        self.encoder, first_parity, lifting = encoder, encoder.k_ldpc, encoder.z
        unfilled = np.r_[:info_bits, first_parity : encoder.n_ldpc]
        sent = unfilled[2 * lifting :][order]
        # A check past the core has one node of its own, and says nothing unless that is sent.
        count = max(int(sent.max()) + 1, first_parity + CORE_ROWS * lifting)
        checks = scipy.sparse.csr_matrix(
            encoder.pcm[: count - first_parity, :count], dtype=np.uint8
        )
        arrays = checks.indptr, checks.indices, sent, np.r_[info_bits:first_parity]
        starts, nodes, sent, fillers = (array.astype(np.uint32) for array in arrays)
        self.graph = Graph(starts, nodes, sent, fillers, count, info_bits)
        self.checks, self._stages = checks, _encoding_stages(checks, first_parity, lifting)

    def encode(self, payload: np.ndarray) -> np.ndarray:
        """Bits ``[B, k]`` to ``[B, n]``, both uint8. A sum that overflows keeps its parity."""
        nodes = np.zeros((self.graph.num_nodes, len(payload)), np.uint8)
        nodes[: self.graph.info_bits] = payload.T
        for solved, checks in self._stages:
            nodes[solved] = (checks @ nodes) & 1
        return np.ascontiguousarray(nodes[self.graph.sent].T)

    @cached_property
    def _decoder(self) -> Any:
        return self._ldpc.LDPC5GDecoder(
            self.encoder,
            vn_update=self._update_nodes,
            return_state=True,
            precision="single",
            device="cpu",
        )

    def _update_nodes(self, messages: Tensor, mask: Tensor, own: Tensor, limit: float) -> Any:
        """Sionna's own update. It clips the beliefs, from which the input then cannot be taken."""
        self._extrinsic, self._own = messages.sum(2), own
        return self._ldpc.vn_update_sum(messages, mask, own, limit)

    def decode(self, logits: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        """By Sionna: the payload, the extrinsic logits, and where parity holds."""
        count, graph = len(logits), self.graph
        ordered, sent = logits[:, self.order.argsort()], torch.from_numpy(graph.sent.astype(int))
        payload = torch.empty(count, graph.info_bits, dtype=torch.int8)
        extrinsic, valid = torch.zeros_like(logits), torch.zeros(count, dtype=torch.bool)
        waiting, messages, done = torch.arange(count), None, 0
        for stop in (*(n for n in EARLY_STOPS if n < iterations), iterations):
            if len(waiting):
                bits, messages = self._decoder(
                    ordered[waiting], num_iter=stop - done, msg_v2c=messages
                )
                beliefs = self._extrinsic + self._own
                syndrome = self._decoder.pcm @ (beliefs <= 0).T.float().numpy()
                holds = torch.from_numpy(~(syndrome % 2).any(0)) & (beliefs != 0).all(1)
                payload[waiting], valid[waiting] = bits.to(torch.int8), holds
                extrinsic[waiting] = -self._extrinsic[:, sent]
                waiting, messages, done = waiting[~holds], messages[~holds], stop
        return payload, extrinsic, valid


@lru_cache
def iterations_without_noise(info_bits: int, length: int) -> float:
    """How many it takes to find the information bits that are not sent; infinite if none do.

    In each, a check gives away its last unknown node. The interleaver makes no difference.
    """
    code = Construction(info_bits, np.arange(length))
    unknown, iterations = np.ones(code.graph.num_nodes, int), 0
    unknown[code.graph.sent] = unknown[code.graph.fillers] = 0
    while unknown[:info_bits].any():
        if not (ready := code.checks @ unknown == 1).any():
            return math.inf
        unknown[code.checks[ready].indices] = 0
        iterations += 1
    return iterations


def _encoding_stages(checks: Any, first_parity: int, lifting: int) -> list[tuple[np.ndarray, Any]]:
    """Parity nodes, each with a check in which it is the last unknown, in the order of solving.

    No single check has just one, but the sums of the four core rows do.
    """
    core = sum(checks[row * lifting : (row + 1) * lifting] for row in range(CORE_ROWS))
    checks = scipy.sparse.vstack([core, checks], "csr", np.uint8)
    checks.data &= 1
    checks.eliminate_zeros()
    numbers, stages = np.arange(checks.shape[1]), []
    unknown = (numbers >= first_parity).astype(int)
    while len(ready := np.flatnonzero(checks @ unknown == 1)):
        solved, first = np.unique(checks[ready] @ (unknown * numbers), return_index=True)
        stages.append((solved, checks[ready[first]]))
        unknown[solved] = 0
    assert not unknown.any()
    return stages
