"""Stage 4: particles in space that explain the images of all cameras.

In: frames, and a `Rig` (cameras and optics). Out: `Observations`, which hold each particle's
position, where each camera saw it, and how precisely.
"""
