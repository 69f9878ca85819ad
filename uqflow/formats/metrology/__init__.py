"""The inputs of ``compare`` and ``validate``.

In: tables that people type, and result files. Out: results to compare (`comparands`) and a
reference instrument's signal (`reference`), in SI.
"""
