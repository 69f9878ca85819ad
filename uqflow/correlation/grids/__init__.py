"""Square lattices over the image, and the filters and interpolation that all stages use.

Fields are ``(…, row, col)``. A displacement is ``(2, row, col)`` in px: along columns, then rows.
"""
