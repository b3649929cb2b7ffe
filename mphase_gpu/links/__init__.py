"""The phases of many stocks on one clock, and the links between them."""
