"""One method's result as another's measurement.

In goes the path that was given to ``piv-pressure``. ``source`` tells what it is; ``scan`` reads a
result of ``mri-ut``, ``tracks`` one of ``ptv-uq``, and ``track_table`` another tracker's table. Out
comes a `Scan`, `Tracks` or a PIV `Measurement`, which ``uqflow.piv.analyse`` takes alike.
"""
