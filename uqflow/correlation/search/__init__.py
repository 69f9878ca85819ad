"""The passes of cross-correlation, which find the displacement to a fraction of a pixel."""
