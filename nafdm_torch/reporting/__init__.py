"""Plots and tables, drawn from saved results without running anything."""
