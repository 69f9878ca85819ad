"""Everything that reads or writes a file.

`mri`, `ptv` and `piv` turn a measurement file into its engine's ``Measurement`` and back, and
`result` does so for results. The folders hold what they build on (`disk`, `text`, `containers`),
other programs' files (`importers`, `metrology`) and the files for other programs (`export`).
"""
