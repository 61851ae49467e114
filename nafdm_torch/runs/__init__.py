"""Whole runs, with their resuming, progress and files. The commands only call these."""
