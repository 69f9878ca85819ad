"""Scans and tracks whose pressure is known, made without mri-ut or ptv-uq."""

from dataclasses import replace

import numpy as np
from scipy import fft

from uqflow import propagate
from uqflow.fields.scan import Scan
from uqflow.fields.tracks.table import Tracks
from uqflow.piv import PivSettings, analyse
from uqflow.simulate.abc_flow import AbcFlow
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Noise
from uqflow.uncertainty.source import Source

BLOOD = {"density": 1060, "kinematic_viscosity": 3.3e-6}
BOX = np.array([[-21.0, 21.0], [-21.0, 21.0], [-12.0, 12.0]]) * 1e-3
ABC = AbcFlow(BOX, peak_speed=0.9, wavelength=0.042)
# All components are measured against one reference, which correlates them by a half.
RECEIVER_NOISE = FieldError(
    Source.noise("noise", "Receiver noise"),
    Noise({"velocity": "velocity_noise_std"}, ((1 + np.eye(3)) / 2).tolist()),
)


def run(source, **settings):
    return analyse(source, PivSettings.parse(settings))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def assert_identity_gives_the_std(result, names, tolerance):
    for name in names:
        found = propagate(lambda fields, name=name: fields[name], result, samples=100)
        assert rms(found.std - result[f"{name}_std"]) < tolerance * rms(result[f"{name}_std"])


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def scan_of(case, signal=None, noise=True, **changes):
    """A fully sampled vessel case as a `Scan`, by a plain inverse DFT."""
    signal, axes = case.signal() if signal is None else signal, (-3, -2, -1)
    images = fft.fftshift(fft.ifftn(fft.ifftshift(signal, axes), axes=axes, norm="ortho"), axes)
    if noise:
        real, imag = np.random.default_rng(case.seed).normal(0, 1 / case.snr, (2, *images.shape))
        images = images + real + 1j * imag
    velocity = np.angle(images[:, 1:] * images[:, :1].conj()) * case.venc / np.pi
    phase_std = np.hypot(1 / abs(images[:, 1:]), 1 / abs(images[:, :1])) / case.snr
    std = np.minimum(phase_std, np.pi / 3**0.5) * case.venc / np.pi
    times, period = case.cycle
    frames = slice(None) if len(times) > 1 else 0
    scan = Scan(
        axes=tuple(case.pixel_size * (np.arange(n) - n // 2) for n in case.shape[::-1]),
        velocity=velocity[frames],
        velocity_std=std[frames],
        noise_std=std[frames],
        errors=(RECEIVER_NOISE,),
        magnitude=abs(images[frames, 1:]),
        fluid=case.truth()["fluid"][0] if case.fluid else None,
        directions=("x", "y", "z"),
        t=times if period else None,
        period=period,
        venc=np.full(3, case.venc),
    )
    return replace(scan, **changes)


def on_axis(case, *distances):
    """Points on a vessel's axis, at these distances in metres from the origin."""
    return [tuple(distance * case.axis) for distance in distances]


def true_drop(case, start, end, times=None):
    """The pressure on the axis at ``start`` less that at ``end``, in Pa for each frame."""
    ends, flow = np.array([start, end]), case.flow()
    times = case.cycle[0] if times is None else times
    return case.density * np.array([-np.diff(flow.pressure(ends, 0 * ends, t))[0] for t in times])


def carried(velocity, position, frames, dt):
    """Paths ``(frame, n, 3)`` through ``velocity(points, t)``, by Runge–Kutta steps of a frame."""
    paths = [position]
    for t in dt * np.arange(frames - 1):
        x = paths[-1]
        a = velocity(x, t)
        b = velocity(x + dt / 2 * a, t + dt / 2)
        c = velocity(x + dt / 2 * b, t + dt / 2)
        paths.append(x + dt / 6 * (a + 2 * b + 2 * c + velocity(x + dt * c, t + dt)))
    return np.array(paths)


def tracks_of(paths, box, noise, dt, rng):
    """The part of ``paths`` that lies in ``box``, with white position noise that is stated."""
    frame, track = np.nonzero(np.all((paths > box[:, 0]) & (paths < box[:, 1]), axis=-1))
    position = paths[frame, track] + rng.normal(0, noise, (len(frame), 3))
    covariance = np.tile(noise**2 * np.eye(3), (len(frame), 1, 1))
    return Tracks(frame=frame, track=track, position=position, covariance=covariance, dt=dt)


def seeded(box, count, margin, rng):
    """Random points in and around ``box``, about ``count`` of them inside it."""
    wide = box + margin * np.array([-1, 1])
    total = round(count * np.prod(np.ptp(wide, axis=1) / np.ptp(box, axis=1)))
    return rng.uniform(*wide.T, (total, 3))


def abc_tracks(count=600, frames=7, noise=5e-6, seed=0, flow=ABC):
    """Tracks in an ABC flow, 1 ms apart."""
    rng, dt = np.random.default_rng(seed), 1e-3
    start = seeded(flow.volume, count, frames * dt * flow.peak_speed, rng)
    paths = carried(lambda x, t: flow.velocity(x), start, frames, dt)
    return tracks_of(paths, flow.volume, noise, dt, rng)


def double_frames(velocity, box, count, snapshots, noise, seed=0, dt=2e-4):
    """Pairs of frames, each with new particles in the field ``velocity(points, snapshot)``."""
    rng, paths = np.random.default_rng(seed), np.full((2 * snapshots, snapshots, count, 3), np.nan)
    for n in range(snapshots):
        start = seeded(box, count, 0, rng)
        paths[2 * n : 2 * n + 2, n] = carried(lambda x, t, n=n: velocity(x, n), start, 2, dt)
    return tracks_of(paths.reshape(len(paths), -1, 3), box, noise, dt, rng)


def nodes_of(result):
    """The positions ``(z, y, x, 3)`` of a result's nodes."""
    return np.stack(np.meshgrid(*(result[a] for a in "zyx"), indexing="ij")[::-1], axis=-1)


def scores(pressure, std, true):
    """For fields ``([frame,] z, y, x)`` with a free level: the RMS error over std(p), the RMS std
    over the RMS error, and the share of the errors within 1.96 std."""
    space = (-3, -2, -1)
    error = pressure - true
    error -= np.nanmean(error, axis=space, keepdims=True)
    spread = rms(np.nanstd(true + 0 * error, axis=space))
    covered = np.mean((abs(error) < 1.96 * std)[np.isfinite(error)])
    return rms(error) / spread, rms(std + 0 * error) / rms(error), float(covered)


def abc_scores(result, frames=..., flow=ABC):
    true = result.settings["density"] * flow.pressure(nodes_of(result))
    return scores(result["pressure"][frames], result["pressure_std"][frames], true)
