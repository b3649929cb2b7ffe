"""Kernels on the rows as they were given, and on their labels."""
