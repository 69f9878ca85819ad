"""Two other ways to a pressure, to measure the chains against: vWERP, and binning."""

import numpy as np
from scipy import spatial

from uqflow.piv import Measurement


def virtual_flow(case, scan):
    """A virtual velocity ``(3, z, y, x)`` for a vessel case, and each voxel's place along its axis.

    It is Stokes flow in a slowly narrowing tube: a parabola across each section, free of divergence
    and zero on the true wall, which favours the method. It carries a flow rate of 1.
    """
    points = np.array(np.meshgrid(*scan.axes[::-1], indexing="ij")[::-1])
    s = np.tensordot(case.axis, points, 1)
    outward = points - np.multiply.outer(case.axis, s)
    along, radii = np.linspace(s.min(), s.max(), 60), np.linspace(0, 0.02, 2000)
    inside = case.flow().holds_fluid(*np.meshgrid(along, radii, indexing="ij"))
    walls = inside.sum(axis=1) * radii[1]
    radius, slope = (np.interp(s, along, each) for each in (walls, np.gradient(walls, along)))
    axial = 2 / (np.pi * radius**2) * np.maximum(1 - np.sum(outward**2, axis=0) / radius**2, 0)
    return axial * (case.axis[:, None, None, None] + outward * slope / radius), s


def vwerp(case, scan, virtual, start, end):
    """The drop ``(frame,)`` between two cross-sections, by the virtual work-energy method.

    Δp = ∫ ρ(∂u/∂t + u·∇u)·w + μ∇u:∇w dV for the virtual flow w, by central differences in space.
    The time derivative is the Fourier series', as in uqflow.
    """
    (w, s), step = virtual, case.pixel_size
    u = np.reshape(scan.velocity * scan.fluid, (-1, *w.shape))
    between = np.clip((s - start) / step + 0.5, 0, 1) * np.clip((end - s) / step + 0.5, 0, 1)
    du, dw = (np.array(np.gradient(f, step, axis=(-1, -2, -3))) for f in (u, w))
    force = np.einsum("fa...,afc...->fc...", u, du)
    if scan.period:
        rate = 2j * np.pi * np.fft.rfftfreq(len(u), scan.period / len(u))
        force += np.fft.irfft(np.fft.rfft(u, axis=0).T * rate, len(u)).T
    work = np.sum(force * w, axis=1) + case.kinematic_viscosity * np.sum(du * dw[:, None], (0, 2))
    flow_rate = np.sum(np.tensordot(case.axis, w, 1) * between) / (end - start)
    return case.density * np.sum(work * between, axis=(1, 2, 3)) / flow_rate


def binned(tracks, box, nodes, width, frames, **fluid):
    """Central differences along the tracks as PIV vectors, on ``nodes``³ points in ``box``.

    Each is the mean of the vectors near it, with Gaussian weights whose std is ``width``.
    """
    paths = np.full((tracks.frame.max() + 1, tracks.track.max() + 1, 3), np.nan)
    paths[tracks.frame, tracks.track] = tracks.position
    axes, fields = [np.linspace(low, high, 2 * nodes + 1)[1::2] for low, high in box], []
    points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)
    for n in frames:
        velocity = (paths[n + 1] - paths[n - 1]) / (2 * tracks.dt)
        seen = np.isfinite(paths[n] + velocity).all(axis=1)
        distance, near = spatial.KDTree(paths[n, seen]).query(points, 40)
        weight = np.exp(-0.5 * (distance / width) ** 2)[..., None]
        fields.append(np.sum(weight * velocity[seen][near], axis=-2) / weight.sum(axis=-2))
    return Measurement(
        **dict(zip("xyz", axes, strict=True)),
        **dict(zip("uvw", np.moveaxis(fields, -1, 0), strict=True)),
        t=tracks.dt * np.array(frames),
        **fluid,
    )
