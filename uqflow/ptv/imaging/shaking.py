"""Least-squares refinement of particles against the residual images.

The paper "shakes" each particle by ±0.1 voxel. Here each takes a Gauss-Newton step in turn, in
its position and in the light and width of each of its spots, while its neighbours stand still.
"""

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Booleans, Floats
from uqflow.ptv.imaging.spots import (
    FITTED,
    GROWTH,
    LIGHT,
    MAX_WINDOW,
    eliminate,
    normal_equations,
    paint,
    sample,
    substitute,
)

LONGEST_STEP = 0.5  # px
FAINTEST = 0.01  # of the typical light; a spot without light could never move again
SETTLED = 0.004  # px; after a step this short, a particle falls asleep
TOLERATED_MISFIT = 2.0


@kernel
def add_priors(
    system: Floats,
    spots: Floats,
    seen: Booleans,
    camera: int,
    typical: Floats,
    light_spread: float,
    size_spread: float,
) -> None:
    """Tie one spot's width to the OTF, and its light to the particle's other spots ``(N, 6)``."""
    system[GROWTH, GROWTH] += 1 / size_spread**2
    system[GROWTH, FITTED] -= spots[camera, GROWTH] / size_spread**2
    total, others = 0.0, 0
    for other in range(len(seen)):
        if seen[other] and other != camera:
            total += spots[other, LIGHT] / typical[other]
            others += 1
    system[LIGHT, LIGHT] += 0.01 / typical[camera] ** 2
    if others:
        expected = typical[camera] * total / others
        precision = 1 / (light_spread * max(expected, 0.5 * typical[camera])) ** 2
        system[LIGHT, LIGHT] += precision
        system[LIGHT, FITTED] += precision * (expected - spots[camera, LIGHT])


@kernel
def shake(
    residual: Floats,
    weight: Floats,
    spots: Floats,
    seen: Booleans,
    gradient: Floats,
    typical: Floats,
    light_spread: float,
    size_spread: float,
    sweeps: int,
    awake: Booleans,
    moved: Floats,
    significance: Floats,
) -> None:
    """Refine ``spots`` ``(n, N, 6)``, keeping ``residual`` ``(N, rows, columns)`` up to date.

    ``gradient`` ``(n, N, 2, 3)`` turns a particle's step into its spots' steps, and the steps add
    up in ``moved`` ``(n, 3)``. With one camera and a unit gradient this fits spots in the plane.
    Only particles that are ``awake`` ``(n,)`` move, and they fall asleep as they settle.
    ``significance`` ``(n, N)`` receives each spot's light over the noise of that light.
    """
    count, cameras = seen.shape
    rows, columns = residual.shape[1:]
    window, profile = np.empty((cameras, 2, 2), np.int64), np.empty((cameras, 2, 3, MAX_WINDOW))
    systems, joint = np.empty((cameras, FITTED, FITTED + 1)), np.empty((3, 4))
    step, change = np.empty(3), np.empty(FITTED)
    # Numba compiles a kernel anew for each literal that it is called with.
    zero, two, three, fitted = np.int64(0), np.int64(2), np.int64(3), np.int64(FITTED)
    for _ in range(sweeps):
        for p in range(count):
            if not awake[p]:
                continue
            joint[:] = 0.0
            for c in range(cameras):
                if not seen[p, c]:
                    continue
                system, light = systems[c], spots[p, c, LIGHT]
                sample(spots[p, c], rows, columns, window[c], profile[c])
                squares = normal_equations(
                    residual[c], weight[c], window[c], profile[c], light, system
                )
                significance[p, c] = light * np.sqrt(system[LIGHT, LIGHT])
                # A view that holds unexplained light counts for less.
                pixels = window[c, 0, 1] * window[c, 1, 1]
                trust = min(1.0, TOLERATED_MISFIT * pixels / (squares + 1e-9))
                for j in range(FITTED):
                    for i in range(FITTED + 1):
                        system[j, i] *= trust
                add_priors(system, spots[p], seen[p], c, typical, light_spread, size_spread)
                eliminate(system, fitted, two)
                for j in range(3):
                    gx, gy = gradient[p, c, 0, j], gradient[p, c, 1, j]
                    along_x = system[0, 0] * gx + system[1, 0] * gy
                    along_y = system[1, 0] * gx + system[1, 1] * gy
                    for i in range(j + 1):
                        joint[j, i] += along_x * gradient[p, c, 0, i]
                        joint[j, i] += along_y * gradient[p, c, 1, i]
                    joint[j, 3] += system[0, FITTED] * gx + system[1, FITTED] * gy
            for j in range(3):
                joint[j, j] += 0.1
            eliminate(joint, three, zero)
            substitute(joint, three, zero, step)
            length = np.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)
            shorten = min(1.0, LONGEST_STEP / (length + 1e-12))
            for j in range(3):
                moved[p, j] += shorten * step[j]
            for c in range(cameras):
                for k in range(2):
                    change[k] = 0.0
                    for j in range(3):
                        change[k] += shorten * gradient[p, c, k, j] * step[j]
                    spots[p, c, k] += change[k]
                if not seen[p, c]:
                    continue
                substitute(systems[c], fitted, two, change)
                light = spots[p, c, LIGHT]
                paint(residual[c], window[c], profile[c], light)
                spots[p, c, LIGHT] = max(light + change[LIGHT], FAINTEST * typical[c])
                growth = spots[p, c, GROWTH] + min(max(change[GROWTH], -0.2), 0.2)
                spots[p, c, GROWTH] = min(max(growth, -4 * size_spread), 4 * size_spread)
                sample(spots[p, c], rows, columns, window[c], profile[c])
                paint(residual[c], window[c], profile[c], -spots[p, c, LIGHT])
                length = max(length, 0.3 * abs(spots[p, c, LIGHT] - light) / light)
            awake[p] = length > SETTLED
