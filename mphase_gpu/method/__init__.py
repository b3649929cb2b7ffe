"""The pipeline and its settings; knows nothing of pandas, files or stocks."""
