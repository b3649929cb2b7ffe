"""The stages of the method, each written once for any array namespace."""
