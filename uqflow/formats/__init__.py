"""Measurement files, result files and vendor formats."""
