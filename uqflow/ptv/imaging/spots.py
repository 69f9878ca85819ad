"""The model of one particle image, a "spot": an elliptical Gaussian, smeared along its streak.

A spot is a row of 14 numbers. Lengths are in pixels, and a covariance is held as its three
moments ``((xx + yy) / 2, (xx − yy) / 2, xy)``, of which the last two are zero for a round spot.

===========  ======================================================================
fitted       column, row; ``LIGHT``, the sum over all pixels; ``GROWTH``, the log of
             a factor on the width; ``STRETCH``, two numbers added to the last moments
expected     ``SHAPE``, the three moments at rest; ``STREAK``, the path (column, row)
             during the exposure; ``TYPICAL``, the median light of particles there
priors       ``SIZE_SPREAD`` and ``STRETCH_SPREAD``, the standard deviations of
             growth and stretch about zero; the latter for a spot of the usual width
===========  ======================================================================
"""

import math

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Count, Floats, Integers
from uqflow.ptv.imaging.censoring import linearised

LIGHT, GROWTH, STRETCH, SHAPE, STREAK = 2, 3, 4, 6, 9
TYPICAL, SIZE_SPREAD, STRETCH_SPREAD = 11, 12, 13
SPOT_LENGTH = 14
FITTED = 6

PIXEL = 1 / 12  # px²; the variance that summing over a pixel adds
NARROWEST = 0.25**2  # px²
REACH = 3.8  # standard deviations; beyond it a spot has under 0.1% of its peak
MOST_PIXELS = 1600
# A patch holds a spot's pixels in one flat array of several lines. Their fixed distance, and a
# length that is a multiple of eight, let the compiler use vector instructions.
LINE = MOST_PIXELS + 16
ACROSS, DOWN, WEIGHT, RESIDUAL = 6 * LINE, 7 * LINE, 8 * LINE, 9 * LINE
PATCH = 10 * LINE
f32 = np.float32


@kernel
def outline(spot: Floats) -> tuple[float, float, float]:
    """Return the covariance ``xx, xy, yy`` of the spot as fitted, without streak and pixel."""
    factor = math.exp(2 * spot[GROWTH])
    plus = factor * spot[SHAPE + 1] + spot[STRETCH]
    cross = factor * spot[SHAPE + 2] + spot[STRETCH + 1]
    mean = max(factor * spot[SHAPE], math.sqrt(plus**2 + cross**2) + NARROWEST)
    return mean + plus, cross, mean - plus


@kernel
def cover(spot: Floats, rows: int, columns: int, pixels: Integers) -> int:
    """List the pixels ``(2, LINE)``, as column and row, that the spot lights; return how many."""
    xx, xy, yy = outline(spot)
    sx, sy = spot[STREAK], spot[STREAK + 1]
    # A streak has no tails, so it widens the patch by less than its variance would.
    xx, xy, yy = xx + PIXEL + sx * sx / 16, xy + sx * sy / 16, yy + PIXEL + sy * sy / 16
    reach = min(REACH, math.sqrt(0.25 * MOST_PIXELS / math.sqrt(xx * yy - xy * xy)))
    height, count = reach * math.sqrt(yy), 0
    top = int(min(max(spot[1] - height + 1, 0.0), rows))
    for row in range(top, int(min(max(spot[1] + height + 1, 0.0), rows))):
        down = row - spot[1]
        middle = spot[0] + down * xy / yy + 1
        half = math.sqrt(max((reach**2 - down**2 / yy) * (xx - xy * xy / yy), 0.0))
        left = int(min(max(middle - half, 0.0), columns))
        right = min(int(min(max(middle + half, 0.0), columns)), left + MOST_PIXELS - count)
        for column in range(left, right):
            pixels[0, np.uint64(count)], pixels[1, np.uint64(count)] = column, row
            count += 1
    return count


@kernel
def render(spot: Floats, pixels: Integers, count: Count, patch: Floats) -> None:
    """Fill the patch's first six lines with the derivatives by the fitted numbers, at unit light.

    Line ``LIGHT`` is thus the share of the light in each pixel. A streak is cut into pieces no
    longer than the spot is wide, each a Gaussian. Summing over a pixel adds 1/12 to the variance
    and −1/120 to the fourth cumulant, which enters by the Gram-Charlier series.
    """
    xx, xy, yy = outline(spot)
    sx, sy = spot[STREAK], spot[STREAK + 1]
    pieces = 1 + int(min(math.sqrt((sx * sx + sy * sy) / (xx + yy + 2 * PIXEL)) / 1.3, 11.0))
    sx, sy = sx / pieces, sy / pieces
    xx, xy, yy = xx + PIXEL + sx * sx / 12, xy + sx * sy / 12, yy + PIXEL + sy * sy / 12
    determinant = xx * yy - xy * xy
    a, b, c = f32(yy / determinant), f32(-xy / determinant), f32(xx / determinant)
    height = f32(1 / (2 * math.pi * math.sqrt(determinant) * pieces))
    factor = math.exp(2 * spot[GROWTH])
    grow_xx = f32(factor * (spot[SHAPE] + spot[SHAPE + 1]))
    grow_yy = f32(factor * (spot[SHAPE] - spot[SHAPE + 1]))
    grow_xy, padded = f32(2 * factor * spot[SHAPE + 2]), (count + 7) // 8 * 8
    for piece in range(pieces):
        along, kept = piece - (pieces - 1) / 2, piece > 0
        x0, y0 = f32(spot[0] + along * sx), f32(spot[1] + along * sy)
        for k in range(padded):
            patch[ACROSS + k], patch[DOWN + k] = f32(pixels[0, k]) - x0, f32(pixels[1, k]) - y0
        for k in range(padded):
            x, y = patch[ACROSS + k], patch[DOWN + k]
            u, v = a * x + b * y, b * x + c * y
            # exp(−8t) from its series, since calls to exp are not vectorised.
            t = (u * x + v * y) * f32(1 / 16)
            g = f32(1 / 6) + t * (f32(1 / 24) + t * f32(1 / 110))
            g = f32(1) / (f32(1) + t * (f32(1) + t * (f32(0.5) + t * g)))
            g *= g
            g *= g
            g = g * g * height if t < f32(4) else f32(0)
            uu, vv, uv = u * u - a, v * v - c, u * v - b
            flat = uu * (uu - f32(4) * a) + vv * (vv - f32(4) * c) - f32(2) * (a * a + c * c)
            share = g * (f32(1) - flat * f32(1 / 2880))
            growth = g * (grow_xx * uu + grow_yy * vv + grow_xy * uv)
            patch[k] = g * u + (patch[k] if kept else f32(0))
            patch[LINE + k] = g * v + (patch[LINE + k] if kept else f32(0))
            patch[2 * LINE + k] = share + (patch[2 * LINE + k] if kept else f32(0))
            patch[3 * LINE + k] = growth + (patch[3 * LINE + k] if kept else f32(0))
            plus = g * f32(0.5) * (uu - vv)
            patch[4 * LINE + k] = plus + (patch[4 * LINE + k] if kept else f32(0))
            patch[5 * LINE + k] = g * uv + (patch[5 * LINE + k] if kept else f32(0))


@kernel
def paint(image: Floats, pixels: Integers, count: Count, patch: Floats, light: float) -> None:
    """Add a rendered spot of that much light to the image."""
    for k in range(count):
        image[pixels[1, k], pixels[0, k]] += f32(light) * patch[LIGHT * LINE + k]


@kernel
def normal_equations(
    residual: Floats,
    weight: Floats,
    pixels: Integers,
    count: Count,
    patch: Floats,
    light: float,
    out: Floats,
) -> float:
    """Fill ``out`` ``(6, 7)`` with ``[JᵀWJ | JᵀWr]`` of a rendered spot, and return ``rᵀWr``.

    Only the lower triangle of JᵀWJ is written. The sums are spelled out to keep them in registers.
    """
    padded = (count + 7) // 8 * 8
    for k in range(padded):
        row, column = pixels[1, k if k < count else 0], pixels[0, k if k < count else 0]
        w, r = weight[row, column] if k < count else f32(0), residual[row, column]
        patch[WEIGHT + k], patch[RESIDUAL + k] = linearised(w, r) if w < 0 else (w, r)
    aa = ba = bb = ca = cb = cc = da = db = dc = dd = ea = eb = ec = ed = ee = f32(0)
    fa = fb = fc = fd = fe = ff = ra = rb = rc = rd = re = rf = rr = f32(0)
    for k in range(padded):
        a, b, c = patch[k], patch[LINE + k], patch[2 * LINE + k]
        d, e, f = patch[3 * LINE + k], patch[4 * LINE + k], patch[5 * LINE + k]
        w, r = patch[WEIGHT + k], patch[RESIDUAL + k]
        wa, wb, wc, wd, we, wf = w * a, w * b, w * c, w * d, w * e, w * f
        aa, ba, ca, da, ea = aa + wa * a, ba + wa * b, ca + wa * c, da + wa * d, ea + wa * e
        bb, cb, db, eb, fb = bb + wb * b, cb + wb * c, db + wb * d, eb + wb * e, fb + wb * f
        cc, dc, ec, fc, fa = cc + wc * c, dc + wc * d, ec + wc * e, fc + wc * f, fa + wa * f
        dd, ed, fd, ee, fe = dd + wd * d, ed + wd * e, fd + wd * f, ee + we * e, fe + we * f
        ra, rb, rc, rd, re = ra + wa * r, rb + wb * r, rc + wc * r, rd + wd * r, re + we * r
        ff, rf, rr = ff + wf * f, rf + wf * r, rr + w * r * r
    out[0, 0], out[1, 0], out[1, 1], out[2, 0], out[2, 1], out[2, 2] = aa, ba, bb, ca, cb, cc
    out[3, 0], out[3, 1], out[3, 2], out[3, 3], out[4, 0], out[4, 1] = da, db, dc, dd, ea, eb
    out[4, 2], out[4, 3], out[4, 4], out[5, 0], out[5, 1], out[5, 2] = ec, ed, ee, fa, fb, fc
    out[5, 3], out[5, 4], out[5, 5] = fd, fe, ff
    out[0, 6], out[1, 6], out[2, 6], out[3, 6], out[4, 6], out[5, 6] = ra, rb, rc, rd, re, rf
    for j in range(FITTED):
        scale = 1.0 if j == LIGHT else light
        for i in range(j + 1):
            out[j, i] *= scale * (1.0 if i == LIGHT else light)
        out[j, FITTED] *= scale
    return float(rr)


@kernel
def paint_all(image: Floats, spots: Floats, sign: float) -> None:
    """Add (``sign`` 1) or subtract (−1) the spots ``(n, 14)``."""
    pixels, patch = np.zeros((2, LINE), np.uint32), np.zeros(PATCH, np.float32)
    for p in range(len(spots)):
        if spots[p, LIGHT] != 0:
            count = cover(spots[p], image.shape[0], image.shape[1], pixels)
            render(spots[p], pixels, count, patch)
            paint(image, pixels, count, patch, sign * spots[p, LIGHT])


def streak_moments(streak: Floats) -> Floats:
    """Return the moments ``(..., 3)`` that even motion along ``streak`` ``(..., 2)`` adds."""
    x, y = streak[..., 0], streak[..., 1]
    return np.stack([(x * x + y * y) / 2, (x * x - y * y) / 2, x * y], axis=-1) / 12


def moments(spots: Floats, deviation: Floats | None = None) -> Floats:
    """Return the moments ``(..., 3)`` of spots with their streaks, in px².

    ``deviation`` ``(..., 3)`` is a growth and stretch to apply to the expected shape.
    """
    shape = spots[..., SHAPE:STREAK]
    if deviation is not None:
        shape = shape * np.exp(2 * deviation[..., :1]) + deviation * np.array([0, 1, 1])
    return shape + streak_moments(spots[..., STREAK:TYPICAL])


def stretch_spread(spots: Floats) -> Floats:
    """The standard deviation ``(...)`` in px² of the stretch of spots as wide as these are."""
    return spots[..., STRETCH_SPREAD] * np.exp(2 * spots[..., GROWTH])


def spot_area(shape: Floats) -> Floats:
    """Return a spot's light over its peak brightness, in px², from its moments ``(..., 3)``."""
    return 2 * np.pi * np.sqrt((shape[..., 0] + PIXEL) ** 2 - np.sum(shape[..., 1:] ** 2, axis=-1))
