"""The output folder: records, tables, resuming and predicting."""
