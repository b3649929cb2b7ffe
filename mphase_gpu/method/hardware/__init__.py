"""Which backend runs the method, and whether it can be trusted and has the memory."""
