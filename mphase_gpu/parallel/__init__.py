"""Where groups of series run: cores, GPUs and Dask."""
