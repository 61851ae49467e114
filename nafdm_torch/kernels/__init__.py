"""Compiled CPU code, one algorithm a file. Importing any module here loads Numba."""
