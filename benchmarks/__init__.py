"""Measurements behind the figures in docs/: ``make bench`` and ``make comparison``."""
