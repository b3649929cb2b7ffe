"""Kernels of the paper's stages: balls, HFS and clustering."""
