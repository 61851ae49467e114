"""Whether a pilot can resolve the channels that its receiver allows for."""

import warnings

import torch
from torch import Tensor

from nafdm_torch.errors import SettingWarning
from nafdm_torch.link import Link
from nafdm_torch.pilots import SuperimposedPilot
from nafdm_torch.pilots.chirps import of_streams
from nafdm_torch.receivers.assumed import AssumedChannel
from nafdm_torch.receivers.evidence import PilotEvidence, frame_evidence
from nafdm_torch.receivers.unknowns import Unknowns
from nafdm_torch.transmitter import Transmitter

# At this SNR, 40 dB, what an estimate misses is the layout's fault.
NOISE = 1e-4
# Beyond these misses, joint estimation fell clearly behind the true channel at 4QAM. It mends much
# of what the data hide, but not what the pilot cannot show.
MOST_ALONE, MOST_AMONG_DATA = 0.04, 0.3
# A pilot that the data disturb gives a poor first estimate, which takes more estimates to mend.
ESTIMATES, DISTURBED_ESTIMATES, SWAMPED_ESTIMATES = 3, 6, 12
# It counts as disturbed where that estimate misses this much, and those of streams as swamped.
DISTURBED, SWAMPED = 0.03, 0.2


@torch.no_grad()
def misses(sender: Transmitter, evidence: PilotEvidence) -> tuple[float, float]:
    """Shares of the channel's power, as the data meet it, that the best linear estimate misses.

    The first is for a pilot that is sent without data, and the second for a whole frame. Paths are
    equally likely at every Doppler in the range.
    """
    framing, basis, like = evidence.framing, evidence.basis, evidence.echoes
    symbols = framing.picked(framing.constellation.map(framing.filling, like.dtype))
    data = (sender.modulate(symbols.to(like)) - framing.samples.to(like))[None]
    one, silence = like.real.new_ones(1), like.new_zeros(1, basis.size)
    felt = frame_evidence(basis, data, silence, one).gram[0]
    prior = torch.kron(evidence.powers.diag(), basis.tones.T @ basis.tones / len(basis.tones))
    prior = prior.to(like)

    def missed(data_power: Tensor) -> float:
        gram = evidence(silence, NOISE * one, data_power).gram[0]
        left = torch.linalg.solve(torch.eye(len(prior)).to(like) + prior @ gram, prior)
        return ((felt.mT * left).sum() / (felt.mT * prior).sum()).real.item()

    return missed(0 * one), missed(one)


def usual_estimates(link: Link, unknowns: Unknowns) -> int:
    """How many joint estimation makes. It warns of a pilot that cannot resolve the channel."""
    assert link.pilot is not None and link.layout is not None
    spread = link.layout.spread
    if not (ways := link.pilot.ways_to_resolve(link.waveform.without_precoder(), spread)):
        return DISTURBED_ESTIMATES if isinstance(link.pilot, SuperimposedPilot) else ESTIMATES
    alone, among_data = misses(link.transmitter, unknowns.pilot_evidence)
    # A leak needs a channel that is truly as fast. For a file, nu_max may be a mere default.
    by_default = isinstance(link.channel, AssumedChannel) and link.pilot.max_doppler is None
    if (ambiguous := alone > MOST_ALONE) or (among_data > MOST_AMONG_DATA and not by_default):
        share, cause = among_data, "the data leak into its echoes"
        if ambiguous:
            share, cause = alone, "different paths give it the same echo"
        warnings.warn(
            f"the pilot cannot resolve {len(spread.delays)} taps with Dopplers up to "
            f"{spread.max_doppler:.3g}{of_streams(link.pilot)}: {cause}, so it misses "
            f"{100 * share:.0f} % of such a channel even without noise. Set {', or '.join(ways)}. "
            "If your channel is milder, lower pilot.max_doppler or pilot.max_delay",
            SettingWarning,
            stacklevel=3,
        )
    if link.antennas.transmit > 1 and among_data > SWAMPED:
        return SWAMPED_ESTIMATES
    return DISTURBED_ESTIMATES if among_data > DISTURBED else ESTIMATES
