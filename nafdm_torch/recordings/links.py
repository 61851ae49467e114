"""The link that a file of frames was sent on, from what the file and the user say."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from nafdm_torch.channels import Antennas, DoublySelectiveChannel, Pulse
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.blueprints import PARTS
from nafdm_torch.detectors.common.weights import StoredDetector
from nafdm_torch.errors import InputError, SettingWarning
from nafdm_torch.link import Link
from nafdm_torch.pilots import GridPilot, Pilot
from nafdm_torch.receivers.assumed import AssumedChannel, described_link
from nafdm_torch.recordings.layout import GRID_VARIABLES
from nafdm_torch.recordings.reading import Variables, refuse_clashes
from nafdm_torch.stock import is_ours
from nafdm_torch.transmitter import describe_transmitter, described_parts
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.precoded import from_a_link


def recorded_link(
    variables: Variables,
    waveform: Waveform,
    qam: Constellation,
    pilot: Pilot | None,
    antennas: Antennas,
    pulse: Pulse | None,
    chosen: Sequence[str],
) -> Link:
    """An export says what was sent. A key that begins as one of the ``chosen`` must agree."""
    pilot, exported = _with_grid_of(variables, pilot), variables.link
    stored = stored_beside(variables)
    if exported is None or not (stored or is_described_whole(exported)):
        link = assumed_link(waveform, qam, pilot, antennas, pulse)
        if exported is None and not _agrees_with_grid(variables, link):
            which = "pilot.file is set" if isinstance(pilot, GridPilot) else "pilot=grid is not set"
            problem = "pilot_symbols and data_mask describe another pilot, and are not read since"
            warnings.warn(f"{variables.source}: {problem} {which}", SettingWarning, stacklevel=2)
        return link
    try:
        rebuilt: Any = stored and [stored.transmitter.rebuilt(part) for part in PARTS]
        sender, points = rebuilt or described_parts(exported)
        link = described_link(sender, points, exported.get("pilot"), None, exported.get("antennas"))
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{variables.source}: link is damaged ({error}); remove it") from error
    ours = describe_transmitter(waveform, qam) | {"pilot": pilot and pilot.describe()}
    refuse_clashes(variables, ours | {"antennas": antennas.describe()}, chosen)
    return link


def assumed_link(
    waveform: Waveform,
    qam: Constellation,
    pilot: Pilot | None,
    antennas: Antennas,
    pulse: Pulse | None = None,
) -> Link:
    """Where no channel model is set, the paper's gives the bounds that the pilot leaves open."""
    paper = DoublySelectiveChannel()
    margin = 0 if pulse is None or pilot is None else pulse.margin
    longest = 0 if pilot is None else pilot.max_delay
    if longest is None:
        longest = min(paper.prefix_needed(waveform.num_samples), waveform.cp_length)
    channel = AssumedChannel((-margin, longest + margin), paper.max_doppler())
    return Link(waveform, qam, channel, pilot=pilot, antennas=antennas)


def is_described_whole(link: Mapping[str, Any]) -> bool:
    """Learned values and a user's points are not, and a file must not choose what gets imported."""
    parts = [link.get(key) or {} for key in ("waveform", "modulation", "pilot")]
    parts.append(parts[0].get("precoder") or {})
    return _names_only_ours(parts) and not any("values" in part for part in parts)


def stored_beside(variables: Variables) -> StoredDetector | None:
    """The weights that ``nafdm-transmit`` wrote, unless they name classes of the user's."""
    if (path := variables.named_file("weights")) is None:
        return None
    stored = StoredDetector.read(path)
    parts = [stored.detector, stored.trained_for, stored.parts, variables.link]
    return stored if _names_only_ours(parts) else None


def _names_only_ours(value: Any) -> bool:
    if isinstance(value, Mapping):
        return is_ours(str(value.get("class", __name__))) and _names_only_ours([*value.values()])
    return not isinstance(value, list | tuple) or all(map(_names_only_ours, value))


def with_fixed_chirps(waveform: Waveform) -> Waveform:
    """A pilot needs those. They keep the values that they have learned."""
    learns = not waveform.is_precoded and any(True for _ in waveform.parameters())
    return from_a_link(waveform.describe()) if learns and is_ours(waveform) else waveform


def _with_grid_of(variables: Variables, pilot: Pilot | None) -> Pilot | None:
    """A grid pilot without a file of its own takes its symbols from the file of frames."""
    if not isinstance(pilot, GridPilot) or pilot.pilot_symbols is not None:
        return pilot
    held = ((variables.link or {}).get("pilot") or {}) | variables.arrays
    if missing := [name for name in GRID_VARIABLES if name not in held]:
        raise InputError(
            f"pilot=grid needs {' and '.join(missing)}, which {variables.source} lacks; add them "
            "to it, or set pilot.file to a .mat or .npz file that holds both"
        )
    try:
        return pilot.with_grid(*(held[name] for name in GRID_VARIABLES))
    except InputError as error:
        raise InputError(f"{variables.source}: {error}") from None


def _agrees_with_grid(variables: Variables, link: Link) -> bool:
    """Also true if the file has no grid: in a workspace, the names may mean something else."""
    try:
        grid = GridPilot().with_grid(*(variables.arrays[name] for name in GRID_VARIABLES))
        framing = grid.laid_out(link.waveform, link.constellation, link.channel)
    except (KeyError, InputError):
        return True
    return link.layout is not None and framing.sends_as(link.layout)
