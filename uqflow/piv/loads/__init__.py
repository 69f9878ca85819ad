"""Loads on bodies, and the pressure on their true wall.

In go a finished result and its `Series`; ``view`` reads them. ``windows`` lays contours round each
body, and ``balance`` takes the momentum balance over them, with the ``inertia`` of a body that
moves. ``free_stream`` and ``wake`` give lift, drag and their coefficients. ``shape`` places the
true wall, and ``surface`` is the pressure on it. ``mask_flux`` checks the pressure's force on the
mask. Out come further fields and measurands, from ``stage``.
"""
