"""Config keys and their values in the words of a paper."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from nafdm_torch.reporting.settings import PARTS, part_names
from nafdm_torch.reporting.style import detector_label
from nafdm_torch.simulation import Results

ALPHA, KAPPA = "\N{GREEK SMALL LETTER ALPHA}", "\N{GREEK SMALL LETTER KAPPA}"


class Words(NamedTuple):
    """An axis label, which may hold TeX's mathematics; and a legend's plain text for a value."""

    axis: str
    legend: str | Callable[[Any], str]


def _counted(thing: str) -> Callable[[Any], str]:
    return lambda count: f"{count} {thing}{'s' * (count != 1)}"


# By the end of a key.
WORDS = {
    "waveform.alpha": Words(r"Compression factor $\alpha$", f"{ALPHA} = {{}}"),
    "num_subcarriers": Words("Subcarriers, $N$", "N = {}"),
    "num_samples": Words("Samples a frame", "{} samples"),
    "fill": Words("Filled band", lambda full: "filled band" if full else "the paper's frame"),
    "fft_size": Words("Subcarriers", "{} subcarriers"),
    "num_symbols": Words("OFDM symbols a slot", "{} symbols"),
    "c1": Words("Chirp rate $c_1$", "c1 = {}"),
    "c2": Words("Chirp rate $c_2$", "c2 = {}"),
    "cp_length": Words("Prefix (samples)", "prefix of {}"),
    "prefix": Words("Prefix", "{} prefix"),
    "delay_bins": Words("Delay bins", "{} delay bins"),
    "modulation.order": Words("Modulation order", lambda m: "BPSK" if m == 2 else f"{m}QAM"),
    "speed_kmh": Words("Speed (km/h)", "{} km/h"),
    "carrier_hz": Words("Carrier frequency (Hz)", lambda hz: f"{hz / 1e9:g} GHz"),
    "subcarrier_spacing_hz": Words("Subcarrier spacing (Hz)", lambda hz: f"{hz / 1e3:g} kHz"),
    "delay_spread_ns": Words("Delay spread (ns)", "{} ns"),
    "num_paths": Words("Paths", "{} paths"),
    "max_delay": Words("Longest delay (samples)", "delays up to {}"),
    "max_doppler": Words(r"Largest Doppler shift, $\nu_\mathrm{max}$", "Doppler up to {}"),
    "antennas": Words(r"Antennas (receive $\times$ transmit)", "{}"),
    "antennas.receive": Words("Receive antennas", _counted("receive antenna")),
    "antennas.transmit": Words("Streams", _counted("stream")),
    "receive_correlation": Words("Correlation of the receive antennas", "receive correlation {}"),
    "transmit_correlation": Words(
        "Correlation of the transmit antennas", "transmit correlation {}"
    ),
    "antennas.powers_db": Words("Powers of the streams (dB)", "powers {} dB"),
    "csi.kappa": Words(r"Channel error $\kappa$", f"{KAPPA} = {{}}"),
    "backoff_db": Words("Input back-off (dB)", "back-off {} dB"),
    "amplifier.model": Words("Amplifier", "{} amplifier"),
    "carrier_offset": Words("Carrier offset (subcarrier spacings)", "offset {} bins"),
    "phase_walk": Words("Phase walk (rad a frame)", "phase walk {} rad"),
    "linewidth_hz": Words("Line width (Hz)", "line width {} Hz"),
    "imbalance.gain_db": Words("I/Q gain imbalance (dB)", "I/Q gain {} dB"),
    "imbalance.phase_deg": Words("I/Q phase imbalance (degrees)", "I/Q phase {}°"),
    "clock.timing_error": Words("Timing error (samples)", "timing error {} samples"),
    "clock.drift_ppm": Words("Clock drift (ppm)", "drift {} ppm"),
    "dc_offset.level_db": Words("DC (dB)", "DC at {} dB"),
    "converter.bits": Words("Bits of the converter", "{}-bit converter"),
    "turns": Words("Turns", _counted("turn")),
    "pilot.share": Words("Pilot's share of the energy", lambda s: f"{100 * s:.3g} % pilot"),
    "code.rate": Words("Code rate", "rate {}"),
    "code.length": Words("Codeword length (bits)", "{}-bit codewords"),
    "code.iterations": Words("Decoder iterations", "{} decoder iterations"),
    "iterations": Words("Iterations", _counted("iteration")),
    "passes": Words("Passes", lambda n: "one pass" if n == 1 else f"{n} passes"),
    "ici_span": Words("ICI terms kept, $D$", "D = {}"),
    "redetect": Words("Symbols redetected", "{} redetected"),
    "estimation": Words("Channel estimation", "{} estimation"),
    "training": Words("Weights", "{}"),
    "precoder.seed": Words("Seed of the precoder", "precoder seed {}"),
    "seed": Words("Seed", "seed {}"),
    "snr_db": Words("SNR (dB)", "SNR {} dB"),
    "ebn0_db": Words("$E_b/N_0$ (dB)", "Eb/N0 {} dB"),
}
#: What null means, where that is not the default.
NULLS = {"ici_span": "all", "redetect": "all", "branches": "all", "antennas.powers_db": "equal"}
NULLS |= {"amplifier.backoff_db": "ideal", "converter.bits": "ideal", "dc_offset.level_db": "no"}


def words_for(key: str) -> Words:
    for ending, words in WORDS.items():
        if f".{key}".endswith(f".{ending}"):
            return words
    part, _, name = re.sub(r"^detectors\.[^.]+|^detector\b", "", key).rpartition(".")
    name = re.sub(r"[\W_]+", " ", f"{part} {name}").strip() or "detector"
    if unit := re.search(r" (db|hz|ns)$", name):
        name, sign = name[: unit.start()], {"db": "dB", "hz": "Hz", "ns": "ns"}[unit[1]]
        return Words(f"{name.capitalize()} ({sign})", f"{name} {{}} {sign}")
    plain = key in PARTS or key.endswith(".class")
    return Words(name.capitalize(), "{}" if plain else f"{name} {{}}")


def value_text(key: str, value: Any) -> str:
    if value is None:
        return next((text for ending, text in NULLS.items() if key.endswith(ending)), "default")
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, tuple):
        return "/".join(value_text(key, item) for item in value)
    if key == "detector":
        return detector_label(value)
    if key.endswith(".class"):
        return value.rpartition(".")[2]
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e3 else f"{value:g}"
    return str(value)


def phrase(key: str, value: Any) -> str:
    """Such as ``120 km/h`` for ``channel.speed_kmh``."""
    words = words_for(key)
    if value is None and key == "antennas.powers_db":
        return "equal powers"
    if value is None and key in ("amplifier.backoff_db", "converter.bits"):
        return f"ideal {key.partition('.')[0]}"
    if isinstance(words.legend, str):
        return words.legend.format(value_text(key, value))
    if isinstance(value, int | float):
        return words.legend(value)
    return f"{value_text(key, value)} {words.axis.partition(' (')[0].lower()}"


def run_label(run: Results) -> str:
    """The label as the user typed it, or in words if a sweep made it from ``key=value``."""
    start, *pieces = re.split(r"(?:^|, )([A-Za-z_][\w.]*)=", run.label)
    keys, names = pieces[::2], part_names(run)
    if start or not keys or any(key.partition(".")[0] not in run.config for key in keys):
        return run.label
    names |= dict.fromkeys(("modulation.order", "modulation.points"), names["modulation"])
    phrases = [
        names.get(key) or phrase(key, _held(run, key, typed))
        for key, typed in zip(keys, pieces[1::2], strict=True)
        if key not in ("detectors", "output_dir")
    ]
    return ", ".join(dict.fromkeys(phrases))


def _held(run: Results, key: str, typed: str) -> Any:
    node: Any = run.config
    for name in key.split("."):
        if not isinstance(node, dict) or name not in node:
            return typed
        node = node[name]
    return typed if isinstance(node, dict | list) else node
