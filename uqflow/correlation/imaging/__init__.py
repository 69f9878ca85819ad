"""From recorded images to particles on a dark ground, and their deformation by a displacement."""
