"""From complex images to velocity, and to its means over regions (the paper's step U5b).

In: the measurement's description of its encoding, and a mask or the user's seeds, circles and
planes. Out: the velocity `components`, the `regions` with their normals, and the output
functionals, which turn any change of an image into the changes of phase and of the regions' means.
"""
