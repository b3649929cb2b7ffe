"""What each column holds: values decide, and names confirm."""
