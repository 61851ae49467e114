"""One fair table: a network against the rivals, on fixed links, frames and training budgets."""

from nafdm_torch.benchmarking.links import LINKS, VERSION, BenchmarkLink
from nafdm_torch.benchmarking.run import benchmark
from nafdm_torch.benchmarking.scores import Score, Scores

__all__ = ["LINKS", "VERSION", "BenchmarkLink", "Score", "Scores", "benchmark"]
