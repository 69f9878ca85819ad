"""Tools that every stage uses: the grid, finite differences, fast matrix products and a cache.

Nothing here knows about PIV. Fields are flat arrays with one entry per node of a `Grid`.
"""
