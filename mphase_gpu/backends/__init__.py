"""The hot operations, served by NumPy, Numba or CUDA, and the driver that asks for them a group at a time."""
