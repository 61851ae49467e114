"""The parts of ``make bench`` for channel estimation and for coded links."""

from collections.abc import Iterator
from functools import partial

import torch

import nafdm_torch as nt
from benchmarks.timing import Trial, best_rates
from nafdm_torch.errors import import_extra
from nafdm_torch.receivers import receive
from nafdm_torch.reporting.tables import Table
from nafdm_torch.simulation import StopRule, simulate

SIZES = (256, 1024, 4096)
# Where about 3 codewords in 100 fail: the decoder behind EP, and the loop with soft ID.
EP_EBN0_DB, SOFT_ID_EBN0_DB = 7.8, 12.1


def joint() -> Iterator[Table]:
    trials: dict[str, list[Trial]] = {}
    for size in SIZES:
        link, count = nt.Link(nt.NAFDM(size), nt.QAM(4), pilot=nt.GapPilot()), 2**18 // size
        frames = link(count, 20.0, torch.Generator().manual_seed(0))
        detector = nt.WindowedEP.pretrained(link.waveform, link.constellation)
        trials[f"perfect {size}"] = [(count, partial(detector, *frames.observation))]
        for estimation in ("pilot", "joint"):
            receiver = nt.Receiver.pretrained(link, detector, estimation)
            trials[f"{estimation} {size}"] = [(count, partial(receive, receiver, link, frames))]
    micros = {name: 1e6 / rate for name, (rate, _) in best_rates(trials).items()}
    rows = []
    for kind in ("perfect", "pilot", "joint"):
        times = [(micros[f"{kind} {size}"], micros[f"perfect {size}"]) for size in SIZES]
        cells = (f"{ours:,.0f} ({ours / true:.1f}x)" for ours, true in times)
        rows.append([kind, *cells, f"{times[-1][0] / times[0][0]:.1f}x"])
    header = ["Estimation", *(f"N = {size}" for size in SIZES), "Growth (N log N is 24x)"]
    yield Table("Windowed EP behind a gap pilot: microseconds a frame", header, rows)


def coded() -> Iterator[Table]:
    link = nt.Link(nt.NAFDM(), nt.QAM(4), code=(code := nt.LDPCCode(64)))
    parts, generator = (link.waveform, link.constellation), torch.Generator().manual_seed(0)
    frames = link(4096, EP_EBN0_DB + link.snr_over_ebn0_db, generator)
    logits = nt.UnfoldedEP.pretrained(*parts)(*frames.observation).logits
    ldpc = import_extra("sionna.phy.fec.ldpc", "the benchmark")
    encoder = ldpc.LDPC5GEncoder(code.info_bits, code.length, device="cpu")
    decoder, order = ldpc.LDPC5GDecoder(encoder, num_iter=20, device="cpu"), code.construction.order
    ordered = logits.flatten(1)[:, order.argsort()]
    soft_id, snr_db = nt.SoftID(*parts), SOFT_ID_EBN0_DB + link.snr_over_ebn0_db
    uncoded, noise_var = link.with_code(None), 10 ** (-snr_db / 10)

    def sionna_loop(count: int) -> int:
        """Our frames and our soft ID, between Sionna's encoder and decoder."""
        payload = torch.randint(2, (count, code.info_bits), generator=generator).float()
        bits = encoder(payload)[:, order].reshape(-1, 64).to(torch.int8)
        samples, channel = uncoded._transmit(uncoded.transmitter, bits, generator, torch.complex64)
        found = soft_id(link.noise(samples, noise_var, generator), channel, noise_var).logits
        return int((decoder(found.reshape(count, -1)[:, order.argsort()]) != payload).sum())

    loop = partial(simulate, link, {"it": soft_id}, [snr_db], StopRule(None, 16384))
    batches, block = (32, 128, 512), link(512, snr_db, generator)
    noise = torch.randn(logits.shape, generator=generator)
    parts_of_loop = {
        "Drawing and encoding": partial(link, 512, snr_db, generator),
        "Soft ID": partial(soft_id, *block.observation),
        "Decoding": partial(code.decode, soft_id(*block.observation).logits),
    }
    best = best_rates(
        {
            "decode": [(4096, partial(code.decode, logits))],
            "their decode": [(n, partial(decoder, ordered[:n])) for n in batches],
            "hopeless": [(4096, partial(code.decode, noise))],
            "their hopeless": [(n, partial(decoder, noise[:n].flatten(1))) for n in batches],
            "encode": [(n, partial(code.encode, frames.payload[:n])) for n in (512, 4096)],
            "their encode": [(n, partial(encoder, frames.payload[:n].float())) for n in batches],
            "loop": [(16384, loop)],
            "their loop": [(n, partial(sionna_loop, n)) for n in batches],
        }
        | {name: [(512, part)] for name, part in parts_of_loop.items()}
    )
    failed = (code.decode(logits) != frames.payload).any(-1).float().mean()
    cases = {
        "decode": f"Decoding EP's logits, BLER {failed:.3f}",
        "hopeless": "Decoding noise, so all 20 iterations",
        "encode": "Encoding",
        "loop": f"The loop with soft ID, BLER {loop()['it', snr_db].frame_errors / 16384:.3f}",
    }
    rows = []
    for key, title in cases.items():
        ours, theirs = best[key][0], best[f"their {key}"][0]
        megabits = ours * code.info_bits / 1e6 / torch.get_num_threads()
        rows.append(
            [title, f"{ours:,.0f}", f"{megabits:.0f}", f"{theirs:,.0f}", f"{ours / theirs:.0f}x"]
        )
    header = ["What", "Codewords/s", "Payload Mb/s a core", "On Sionna's blocks", "Ratio"]
    yield Table("The default (768, 640) code", header, rows)

    micros = {name: 1e6 / best[name][0] for name in parts_of_loop}
    micros["Counting and the rest"] = 1e6 / best["loop"][0] - sum(micros.values())
    rows = [[name, f"{value:.0f}"] for name, value in micros.items()]
    yield Table("The coded loop", ["Part", "Microseconds a codeword"], rows)
