"""Compiled CPU twins of the detectors. Importing any module here loads Numba."""
