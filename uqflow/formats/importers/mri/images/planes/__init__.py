"""Formats that describe each image by itself: DICOM, Philips PAR/REC and Bruker 2dseq.

A reader lists its images as `Planes`. These are sorted into stacks, of which one scan's phases and
magnitude are chosen.
"""
