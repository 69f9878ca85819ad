"""A scanner's images: DICOM, PAR/REC, Bruker, NIfTI, HDF5, and plain arrays.

In: magnitude images, and one phase or velocity image per component. Out: a measurement whose
``image`` is the magnitude as encoding 0, and magnitude · exp(i · phase) for each component.
"""
