"""The hot operations on groups of series, served by NumPy, Numba or CUDA."""
