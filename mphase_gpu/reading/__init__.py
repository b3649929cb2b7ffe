"""From files to bars; knows nothing of phases."""
