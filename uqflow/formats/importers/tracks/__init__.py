"""Another tracker's tracks, without images, for ``piv-pressure`` and ``derive``.

In: a table, Tecplot zones, or the results of OpenPTV, MyPTV or OpenLPT. Out: named columns with one
row for each particle in each frame. ``sources`` tells the format and reads it, and ``roles`` tells
which column holds what.
"""
