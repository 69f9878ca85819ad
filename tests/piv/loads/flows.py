"""Flows whose loads are known in closed form."""

import numpy as np
from scipy.special import k0e, k1e

from uqflow.piv import Measurement

DENSITY, SPEED, SWIRL = 1.2, 10.0, 0.6


def lifting_cylinder(radius=0.012, gap=2, nodes=80, noise=0.05, seed=0, angle=0.0, **changes):
    """Potential flow with a clockwise circulation, on a grid of 1 mm. The mask is ``gap`` nodes
    wider than the body, and the stream comes at ``angle`` degrees."""
    x = (np.arange(nodes) - (nodes - 1) / 2) * 1e-3
    turn = np.exp(-1j * np.radians(angle))
    z = (x + 1j * x[:, None]) * turn
    conjugate = SPEED * (1 - radius**2 / z**2 + 1j * SWIRL * radius / z) * turn
    u, v = np.random.default_rng(seed).normal([[[0]], [[0]]], noise, (2, *z.shape))
    fields = {
        "u": u + conjugate.real,
        "v": v - conjugate.imag,
        "mask": abs(z) < radius + gap * 1e-3,
    }
    return Measurement(**{"x": x, "y": x, "density": DENSITY} | fields | changes)


def cylinders_lift(radius=0.012):
    return DENSITY * SPEED * 2 * np.pi * radius * SWIRL * SPEED


def cylinders_cp(position, radius=0.012):
    return 1 - (2 * position[:, 1] / radius + SWIRL) ** 2


def shaken_cylinder(radius=0.008, frames=11, gap=0, noise=0.002, seed=0, phase=0.8):
    """A cylinder that oscillates along x in still fluid, and the force of its added mass."""
    x, y = (np.arange(48) - 23.5) * 1e-3, (np.arange(40) - 19.5) * 1e-3
    t, rate, reach = 1e-3 * np.arange(frames), 110.0, 0.005
    angle = (rate * t + phase)[:, None, None]
    z = x + 1j * y[:, None] - reach * np.sin(angle)
    conjugate = reach * rate * np.cos(angle) * radius**2 / z**2
    u, v = noise * np.random.default_rng(seed).standard_normal((2, *z.shape))
    fields = {
        "u": u + conjugate.real,
        "v": v - conjugate.imag,
        "mask": abs(z) < radius + gap * 1e-3,
    }
    force = DENSITY * np.pi * radius**2 * reach * rate**2 * np.sin(angle.ravel())
    return Measurement(x=x, y=y, t=t, density=DENSITY, **fields), force


def stokes_sphere(radius=0.003, spin=40.0, viscosity=50.0, speed=0.1):
    """Creeping flow past a sphere that spins about z; and its drag and its moment."""
    x = (np.arange(20) - 9.5) * 1e-3
    at = np.array(np.meshgrid(x, x, x, indexing="ij")[::-1])
    r = np.linalg.norm(at, axis=0)
    a, along = radius / r, np.eye(3)[0, :, None, None, None]
    velocity = speed * (along * (1 - 0.75 * a - a**3 / 4) - 0.75 * at[0] * at / r**2 * (a - a**3))
    velocity += spin * a**3 * np.array([-at[1], at[0], 0 * r])
    fields = dict(zip("uvw", velocity, strict=True)) | {f"{name}_std": 1e-6 for name in "uvw"}
    flow = Measurement(
        x=x, y=x, z=x, mask=r < radius, density=1.0, kinematic_viscosity=viscosity, **fields
    )
    return flow, 6 * np.pi * viscosity * radius * speed, -8 * np.pi * viscosity * radius**3 * spin


def laminar_wake(noise=0.02, seed=0, viscosity=1e-3, strength=0.005):
    """Oseen's far wake of a body that is out of view, with its source flow; and its drag ρUQ."""
    x, y = 0.1 + 1e-3 * np.arange(40), (np.arange(70) - 34.5) * 1e-3
    z, k = x + 1j * y[:, None], SPEED / (2 * viscosity)
    decay = k * np.exp(k * (z.real - abs(z)))
    source = z / abs(z) * (1 / abs(z) - decay * k1e(k * abs(z))) - decay * k0e(k * abs(z))
    velocity = SPEED + strength / (2 * np.pi) * source
    u, v = noise * np.random.default_rng(seed).standard_normal((2, *z.shape))
    flow = Measurement(
        x=x,
        y=y,
        u=u + velocity.real,
        v=v + velocity.imag,
        density=DENSITY,
        kinematic_viscosity=viscosity,
    )
    return flow, DENSITY * SPEED * strength
