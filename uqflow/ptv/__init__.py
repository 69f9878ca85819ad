"""Volumetric particle tracking with an uncertainty for every particle."""
