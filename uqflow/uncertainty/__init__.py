"""Sigma points, moments, budgets and intervals. Knows nothing about flows."""
