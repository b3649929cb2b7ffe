"""The documented files of an output folder. They are written from the store, and their data is never read back."""
