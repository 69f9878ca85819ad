"""The inputs of ``calibrate``, ``compare`` and ``validate``.

In: tables that people type, and result files. Out, all in SI: a calibration's points
(`calibration_points`) or its saved curve (`saved_curve`), results to compare (`comparands`), and a
reference instrument's signal (`reference`). `columns` reads a quantity with its unit and its
uncertainty for all of them.
"""
