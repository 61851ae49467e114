"""Monte-Carlo error counting that can stop, resume and spread over workers."""

from nafdm_torch.simulation.executors import Executor, LocalExecutor, RayExecutor
from nafdm_torch.simulation.loop import StopRule, simulate
from nafdm_torch.simulation.results import Results
from nafdm_torch.simulation.tally import Tally

__all__ = [
    "Executor",
    "LocalExecutor",
    "RayExecutor",
    "Results",
    "StopRule",
    "Tally",
    "simulate",
]
