"""Least-squares refinement of particles against the residual images.

The paper "shakes" each particle by ±0.1 voxel. Here each takes a Gauss-Newton step in turn, in
its position and in the light and shape of each of its spots, while its neighbours stand still.
"""

import math

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Booleans, Floats, eliminate, substitute
from uqflow.ptv.imaging.spots import (
    FITTED,
    GROWTH,
    LIGHT,
    LINE,
    PATCH,
    SIZE_SPREAD,
    STRETCH_SPREAD,
    TYPICAL,
    cover,
    normal_equations,
    paint,
    render,
)

LONGEST_STEP = 0.5  # px
LARGEST_GROWTH = 1.6  # five times the usual width
FAINTEST = 0.01  # of the typical light; a spot without light could never move again
SETTLED = 0.05  # χ²; after a step that gains less, a particle is left alone
TOLERATED_MISFIT = 2.0  # χ² per pixel, beyond which a camera counts for less


@kernel
def _add_priors(
    system: Floats, spots: Floats, seen: Booleans, camera: int, spread: float, alike: float
) -> None:
    """Tie a spot's stretch to 0, and its light and growth to its particle's other ``spots``.

    ``spread`` is that of log light between the views, and ``alike`` the correlation ρ of their
    growths. Given m others with the sum Σ, a growth has the mean κΣ and 1 − mρκ of its variance,
    where κ = ρ / (1 + (m − 1)ρ).
    """
    typical, total, growths, others = spots[camera, TYPICAL], 0.0, 0.0, 0
    for other in range(len(seen)):
        if seen[other] and other != camera:
            total += spots[other, LIGHT] / spots[other, TYPICAL]
            growths, others = growths + spots[other, GROWTH], others + 1
    pull = alike / (1 + (others - 1) * alike)
    precision = 1 / (spots[camera, SIZE_SPREAD] ** 2 * (1 - others * alike * pull))
    system[GROWTH, GROWTH] += precision
    system[GROWTH, FITTED] += precision * (pull * growths - spots[camera, GROWTH])
    precision = math.exp(-4 * spots[camera, GROWTH]) / spots[camera, STRETCH_SPREAD] ** 2
    for j in range(GROWTH + 1, FITTED):
        system[j, j] += precision
        system[j, FITTED] -= precision * spots[camera, j]
    system[LIGHT, LIGHT] += 0.01 / max(typical, spots[camera, LIGHT]) ** 2
    if others:
        expected = typical * total / others
        precision = 1 / (spread * max(expected, 0.5 * typical)) ** 2
        system[LIGHT, LIGHT] += precision
        system[LIGHT, FITTED] += precision * (expected - spots[camera, LIGHT])


@kernel
def shake(
    residual: Floats,
    weight: Floats,
    spots: Floats,
    seen: Booleans,
    gradient: Floats,
    light_spread: float,
    size_correlation: float,
    sweeps: int,
    awake: Booleans,
    moved: Floats,
    significance: Floats,
) -> None:
    """Refine ``spots`` ``(n, N, 14)``, keeping ``residual`` ``(N, rows, columns)`` up to date.

    ``gradient`` ``(n, N, 2, 3)`` turns a particle's step into its spots' steps, and the steps add
    up in ``moved`` ``(n, 3)``. With one camera and a unit gradient this fits spots in the plane.
    Only particles that are ``awake`` ``(n,)`` move, and they fall asleep as they settle.
    ``significance`` ``(n, N)`` receives each spot's light over the noise of that light.
    """
    count, cameras = seen.shape
    rows, columns = residual.shape[1:]
    pixels, patch = np.zeros((cameras, 2, LINE), np.uint32), np.zeros((cameras, PATCH), np.float32)
    systems, joint = np.empty((cameras, FITTED, FITTED + 1)), np.empty((3, 4))
    step, change, covered = np.empty(3), np.empty(FITTED), np.zeros(cameras, np.int64)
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
                covered[c] = cover(spots[p, c], rows, columns, pixels[c])
                render(spots[p, c], pixels[c], covered[c], patch[c])
                squares = normal_equations(
                    residual[c], weight[c], pixels[c], covered[c], patch[c], light, system
                )
                significance[p, c] = light * np.sqrt(system[LIGHT, LIGHT])
                trust = min(1.0, TOLERATED_MISFIT * covered[c] / (squares + 1e-9))
                for j in range(FITTED):
                    system[j, FITTED] *= trust
                    for i in range(j + 1):
                        system[j, i] *= trust
                _add_priors(system, spots[p], seen[p], c, light_spread, size_correlation)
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
            gain = 0.0
            for j in range(3):
                gain += joint[j, 3] ** 2 / joint[j, j]
            length = np.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)
            shorten = min(1.0, LONGEST_STEP / (length + 1e-12))
            for j in range(3):
                moved[p, j] += shorten * step[j]
            for c in range(cameras):
                spot = spots[p, c]
                for k in range(2):
                    change[k] = 0.0
                    for j in range(3):
                        change[k] += shorten * gradient[p, c, k, j] * step[j]
                    spot[k] += change[k]
                if not seen[p, c]:
                    continue
                substitute(systems[c], fitted, two, change)
                light = spot[LIGHT]
                paint(residual[c], pixels[c], covered[c], patch[c], light)
                spot[LIGHT] = max(light + change[LIGHT], FAINTEST * spot[TYPICAL])
                for j in range(GROWTH, FITTED):
                    limit = 4 * spot[STRETCH_SPREAD] * math.exp(2 * spot[GROWTH])
                    limit = min(4 * spot[SIZE_SPREAD], LARGEST_GROWTH) if j == GROWTH else limit
                    spot[j] = min(max(spot[j] + min(max(change[j], -0.25), 0.25), -limit), limit)
                covered[c] = cover(spot, rows, columns, pixels[c])
                render(spot, pixels[c], covered[c], patch[c])
                paint(residual[c], pixels[c], covered[c], patch[c], -spot[LIGHT])
                gain += (spot[LIGHT] - light) ** 2 * systems[c, LIGHT, LIGHT] / (4 * cameras)
            awake[p] = gain > SETTLED
