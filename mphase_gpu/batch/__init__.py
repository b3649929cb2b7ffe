"""Many series at once, and the links between them."""
