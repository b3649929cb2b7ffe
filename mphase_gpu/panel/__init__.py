"""Many stocks in flat arrays, and the array code that works on all of them at once."""
