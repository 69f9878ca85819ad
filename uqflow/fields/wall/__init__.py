"""A vessel's wall to a fraction of a voxel, and the flow beside it, in a slice or in a volume.

Near a wall an image is a function of the depth d into the fluid, blurred by the instrument. So
every fit here is a sum of a few blurred functions of d, whose weights change slowly along the wall.

| Module | Gives |
|---|---|
| `surface` | The wall as a field of depth, and as a mesh |
| `point_spread` | Any function of depth as the instrument would see it |
| `patches` | Least squares in overlapping patches of the wall |
| `edges` | How far an image's edge lies from a surface |
| `whole_voxels` | The lumen of an image without partial volume |
| `finding` | The wall, with its uncertainty |
| `sliding` | Moves of a whole vessel |
| `profile` | The velocity beside the wall, with no slip on it |
| `vessel` | All that for each frame of a recording, in which the wall may move |
| `centreline` | The line along a vessel's middle |

Lengths are in metres, or any one unit. Vectors follow the axes of the arrays.
"""
