"""The saved model: its schema, and the archive that holds it."""
