"""Images as a scanner reconstructs them: DICOM, NIfTI, and plain arrays.

In: magnitude images, and one phase or velocity image per component. Out: a measurement whose
``image`` is the magnitude as encoding 0, and magnitude · exp(i · phase) for each component.
"""
