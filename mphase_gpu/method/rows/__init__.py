"""From the caller's rows to the points that every stage sees."""
