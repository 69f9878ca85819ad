"""A result set against a simulation's truth or a reference instrument."""
