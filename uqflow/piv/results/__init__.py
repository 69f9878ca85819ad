"""Stage 6: the result.

In: each frame's pressure and uncertainty, computed in blocks. Out: the `Result`, with fields in the
measurement's own order, budgets of probes and forces, findings and warnings.
"""
