"""From the counts of one point to the columns of ``results.csv`` and ``layers.csv``."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from nafdm_torch.simulation.bit_metric import bit_metric_rate
from nafdm_torch.simulation.crossing import ENDS, NO_FLOOR
from nafdm_torch.simulation.tally import Tally
from nafdm_torch.simulation.weighted import TAIL

# A point holds only without a floor if one could make its upper end this many times higher.
HIDDEN_FLOOR = 1.5

#: That of the ``Results``.
Summary = Mapping[str, Any]


def point_row(summary: Summary, label: str, snr_db: float, tally: Tally) -> dict[str, Any]:
    per_frame, nominal_se, true_se = (summary[k] for k in ("payload_bits", "nominal_se", "true_se"))
    ber, bler = _rate(summary, "ber", tally, per_frame), _rate(summary, "bler", tally, None)
    row = {
        "snr_db": snr_db,
        "ebn0_db": round(snr_db - summary["snr_over_ebn0_db"], 8) + 0.0,
        "frames": tally.frames,
        "bits": tally.frames * per_frame,
        "bit_errors": tally.bit_errors,
        "frame_errors": tally.frame_errors,
        **ber,
        **bler,
        **_settling(summary, tally, per_frame),
        "nominal_se": nominal_se,
        "effective_se": nominal_se * (1 - ber["ber"]),
        **{key: getattr(tally, key) for key in ("squared_errors", "budget_hits", "seconds")},
        "label": label,
        "true_se": true_se,
    }
    errors = {"nmse": tally.channel_error, "nmse_known_data": tally.known_data_error}
    if tally.channel_power:
        row |= {key: error / tally.channel_power for key, error in errors.items() if error}
    for number in range(count := len(tally.streams)):
        own = tally.of_stream(number)
        row[f"stream{number}_bit_errors"] = own.bit_errors
        row |= _rate(summary, f"stream{number}_ber", own, per_frame // count)
    # The rest is in bits a sample.
    arriving = [1 - bler[key] for key in ("bler", "bler_high", "bler_low")]
    row |= _with_interval("goodput", arriving, true_se)
    if tally.logit_losses:
        sent = true_se / summary.get("code_rate", 1)
        row |= _with_interval("bit_metric_rate", bit_metric_rate(tally.logit_losses), sent)
    return row


def layer_row(summary: Summary, tally: Tally, number: int) -> dict[str, Any]:
    bits, own = round(summary["payload_bits"] / summary.get("code_rate", 1)), tally.of_layer(number)
    counts = {"layer": number + 1, "frames": own.frames, "bit_errors": own.bit_errors}
    return counts | _rate(summary, "ber", own, bits) | _settling(summary, own, bits)


def _rate(summary: Summary, name: str, tally: Tally, bits: int | None) -> dict[str, float]:
    *usual, hopeful = tally.rates(bits)
    return _with_interval(name, usual) | (
        {name + NO_FLOOR: hopeful} if "sampling" in summary else {}
    )


def _settling(summary: Summary, tally: Tally, bits: int) -> dict[str, int]:
    """The plain frames that would rule out a floor as high as the BER, if one may be hidden."""
    if "sampling" not in summary:
        return {}
    ber, _, high, hopeful = tally.rates(bits)
    needed = -math.log(TAIL) / 2 / ber if high > HIDDEN_FLOOR * hopeful else 0
    return {"frames_to_settle": round(needed)}


def _with_interval(name: str, values: Sequence[Any], unit: float = 1) -> dict[str, float]:
    return {name + end: unit * value for end, value in zip(ENDS, values, strict=True)}
