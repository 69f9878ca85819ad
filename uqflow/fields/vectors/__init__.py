"""Measured vectors on a grid: their noise, its estimate, outliers and gaps."""
