"""Kernels of refinement: the evidence for each phase, and the chain."""
