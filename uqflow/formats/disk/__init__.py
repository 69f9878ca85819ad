"""Safe use of the disk, whatever the format.

Paths go in. Out come arrays that are read only where indexed and within size limits, and outputs
that one job at a time writes, whole or not at all.
"""
