"""Decoded stocks in memory. ``decode`` makes a ``Shard`` of them, and ``advance`` the next one from new bars."""
