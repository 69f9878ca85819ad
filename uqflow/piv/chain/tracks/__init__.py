"""The pressure from particle tracks, on the fits of ``fields.tracks``.

In go `Tracks`. ``instant`` is the pressure of one frame, and ``mean`` that of a whole recording.
Out comes a `Solution`, from ``solve``.
"""
