"""From complex images to velocity and to sums over regions (the paper's step U5b).

In: an image ``(encoding, z, y, x)`` at unit noise, and the mask. Out: each velocity component's
phase, the regions, and a `Readout`, which turns any change of the image into the changes of phase
and of the regions' means.
"""
