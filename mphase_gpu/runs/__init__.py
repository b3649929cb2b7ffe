"""Runs on a market, from inputs to a committed state and its files; and ``Market``, which shows that state."""
