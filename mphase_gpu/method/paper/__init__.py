"""Wang and Hsieh's stages: balls, HFS, weighting and clustering."""
