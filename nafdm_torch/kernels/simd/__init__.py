"""SIMD types for Numba, compiling and threads. Nothing here knows about radio."""
