"""The first frames of an evaluation, written for ``nafdm-detect`` or for MATLAB."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import MAT_5_BYTES, Format, format_for, write_arrays
from nafdm_torch.files.safe import check_size
from nafdm_torch.link import Link
from nafdm_torch.recordings import as_arrays
from nafdm_torch.simulation.blocks import Job


@dataclass
class Export:
    """``frames`` at each point go to ``path``, a .mat or .npz file, unless that is None."""

    path: Any
    frames: int = 1000
    mat_version: str = "5"

    def __post_init__(self) -> None:
        self.path = None if self.path is None else checks.path("path", self.path)
        self.frames = checks.whole_number("frames", self.frames, 1)
        version = checks.one_of("mat_version", str(self.mat_version), ("5", "7.3"))
        self.format = None if self.path is None else format_for(self.path, version)

    def check(self, link: Link, points: Sequence[float]) -> None:
        if self.path is not None:
            size = link.waveform.num_samples
            receive, transmit = link.antennas.receive, link.antennas.transmit
            rows = receive + transmit + receive * transmit * len(set(link.channel.delays(size)))
            needed = 8 * rows * size * link.frames_per_codeword * self.frames * len(points)
            limit = MAT_5_BYTES if self.format is Format.MAT_5 else checks.MAX_DATA_BYTES
            check_size(f"export.frames={self.frames}", needed, limit)
            if self.path.is_dir():
                raise InputError(f"export.path={self.path} is a folder; name a file")

    @torch.no_grad()
    def write(self, link: Link, points: Sequence[float], seed: int) -> None:
        if self.format is None:
            return
        job, batches = Job(link, {}, seed), []
        for snr in points:
            done = 0
            while done < self.frames:
                block = job.block_at(done)
                batches.append(job.draw(snr, block)[: self.frames - done])
                done = block.stop
        write_arrays(self.path, as_arrays(link, batches), self.format)
