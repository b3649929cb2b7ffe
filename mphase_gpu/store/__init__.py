"""A market on disk: files that never change, and one manifest that names those of the present state."""
