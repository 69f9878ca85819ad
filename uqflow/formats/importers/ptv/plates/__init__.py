"""Target points from photographs of a dot plate, or of a 3-D target.

In: each camera's photographs, and a rough place in each: the origin, or a few picked points. Out:
the dots' world positions and pixels, and a picture of each photograph.

1. `blobs` finds what could be dots, at every size and of both shades.
2. `lattice` finds a plate's axes about its origin.
3. `growth` numbers dots outward from the first few, by a `mapping` that it refits as it goes.
4. `centres` fits each numbered dot's image, for its centre.
5. `photograph` runs these steps, and drops the dots that fit badly.
6. `agreement` checks that all photographs and cameras number the plate alike.

`rig` reads the keys of a rig's file and runs all this, and `picture` draws the outcome.
"""
