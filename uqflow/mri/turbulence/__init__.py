"""Reynolds stresses, from how much each encoding darkens a voxel.

In: the complex images of a finished result, and the encodings' moments. ``attenuation`` takes the
noise floor off their logarithms, ``shear`` what the mean flow alone would do, and ``stresses``
solves for the tensor. Out, from ``maps``: ``tke``, ``uu`` and the others, with their error sources.
"""
