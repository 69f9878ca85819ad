import numpy as np
import pytest

from tests.fields.tubes import Tube, fork, noisy, rendered, ring
from uqflow.fields.wall.edges import Picture
from uqflow.fields.wall.finding import DRAWN, GUESSED, Pictures, find_wall
from uqflow.fields.wall.point_spread import PointSpread, View, step
from uqflow.fields.wall.profile import Phases
from uqflow.fields.wall.surface import NoWallError, Surface
from uqflow.fields.wall.vessel import Snapshot, Vessel


def centred(shape):
    return np.ix_(*(np.arange(size) - size // 2 for size in shape))


def disc(radius=5.3, y0=0.3, aspect=1.0):
    def flow(y, x):
        r = np.hypot((y - y0) * aspect, x + 0.2)
        return radius - r, (0.6 * (1 - (r / radius) ** 2),)

    return flow


def wall_of(magnitude, lumen, spacing=None, flow=None, std=DRAWN, noise=1 / 30):
    spacing = np.ones(lumen.ndim) if spacing is None else np.array(spacing)
    guess = Surface.of_mask(lumen, spacing, PointSpread().cell(spacing))
    pictures = Pictures(Picture(magnitude, noise), None if flow is None else Picture(flow))
    return find_wall(guess, pictures, std, PointSpread())


def errors_of(wall, flow):
    surface = wall.surface
    return -flow(*(surface.points / surface.spacing - np.array(surface.depth.shape) // 2).T)[0]


def test_the_view_of_a_step_is_the_image_that_kspace_gives():
    depth = disc()(*centred((32, 32)))[0]
    surface = Surface.of_level(depth, np.ones(2), 1.0)
    seen = View(surface).images([step], PointSpread(), np.arange(depth.size)).reshape(depth.shape)
    assert np.abs(seen - rendered((32, 32), disc(), 1.0, 0, 12)[0].real).max() < 0.04


@pytest.mark.parametrize("tissue", [0.0, 0.4, 1.6])
@pytest.mark.parametrize("too_wide", [-1.5, 0, 2])
def test_a_slices_wall_from_a_rough_mask(tissue, too_wide):
    magnitude = np.abs(noisy(rendered((32, 32), disc(), 1.0, tissue, 8)[0], 30, 0))
    wall = wall_of(magnitude, disc()(*centred((32, 32)))[0] > -too_wide, std=GUESSED)
    errors = errors_of(wall, disc())
    assert abs(errors.mean()) < 0.04 and errors.std() < 0.05
    assert 0.6 < np.sqrt(np.mean(wall.std**2) / np.mean(errors**2)) < 2.5


def test_oblong_pixels():
    flow = disc(aspect=0.55)
    magnitude = np.abs(noisy(rendered((36, 24), flow, 1.0, 0.2, 8)[0], 50, 0))
    wall = wall_of(magnitude, flow(*centred((36, 24)))[0] > 0, (0.55, 1.0), noise=0.02)
    assert np.abs(errors_of(wall, flow)).max() < 0.1


@pytest.mark.parametrize("flow", [ring, fork])
def test_curved_and_branching_vessels(flow):
    shape = (14, 34, 34)
    magnitude = np.abs(noisy(rendered(shape, flow, 1.0)[0], 30, 0))
    errors = errors_of(wall_of(magnitude, flow(*centred(shape))[0] > 0), flow)
    assert abs(np.median(errors)) < 0.03 and np.quantile(np.abs(errors), 0.9) < 0.08


def test_a_bright_core_does_not_pull_the_wall_inwards():
    tube = Tube(shape=(12, 24, 24), inflow=0.6, tissue=0.15)
    wall = wall_of(np.abs(noisy(tube.images()[0, 0], 30, 0)), tube.lumen())
    error = np.median(tube.distance(wall.surface.points)) - 5
    assert abs(error) < 0.1 and abs(error) < 2 * wall.std.mean()


def test_without_contrast_the_flow_shows_the_wall_and_the_bar_widens():
    images = noisy(rendered((32, 32), disc(), 1.0, 1.0, 8), 30, 0)
    flow = np.angle(images[1] * images[0].conj())
    wall = wall_of(np.abs(images[0]), disc()(*centred((32, 32)))[0] > 0.7, flow=flow, std=GUESSED)
    assert wall.seen.mean() < 0.2 and wall.std.mean() > 0.08
    assert abs(errors_of(wall, disc()).mean()) < 0.15


def test_whole_voxels_are_told_from_blurred_ones():
    lumen = disc()(*centred((32, 32)))[0] > 0
    assert wall_of(np.abs(noisy(0.3 + 0.7 * lumen, 30, 0)), lumen).spread.kind == "point"


def test_a_mask_that_cuts_through_the_flow_is_open_there():
    images = noisy(rendered((32, 32), disc(8), 1.0, 0.3, 8), 30, 0)
    lumen = (disc(8)(*centred((32, 32)))[0] > 0) & (np.arange(32) <= 16)
    wall = wall_of(np.abs(images[0]), lumen, flow=(images[1] * images[0].conj()).imag)
    x = wall.surface.points[wall.patches.centres, 1]
    assert not wall.is_open[x < 13].any() and wall.is_open[x > 15].mean() > 0.5


@pytest.mark.parametrize("shifts", [(0, 0, 0, 0), (0, 0.25, 0, -0.1), (0, 1, 3.2, 0)])
def test_the_wall_is_followed_frame_by_frame(shifts):
    def read(frame):
        images = noisy(rendered((32, 32), disc(y0=shifts[frame]), 1.0, 0.4, 8), 30, frame)
        phases = Phases(Picture(np.abs(images[0]), 1 / 30), np.array([np.pi]))
        return Snapshot(np.angle(images[1:] * images[0].conj()) / np.pi, phases)

    lumen = disc(y0=0)(*centred((32, 32)))[0] > 0
    vessel = Vessel.find(read, range(4), lumen, np.ones(2), DRAWN, PointSpread())
    assert bool(vessel.motion) == any(shifts)
    for frame, shift in enumerate(shifts):
        wall = vessel.profile(read(frame), frame).wall
        error = np.sqrt(np.mean(errors_of(wall, disc(y0=shift)) ** 2))
        assert error < min(0.1, 1.6 * wall.std.mean())


def test_a_speck_has_no_wall():
    with pytest.raises(NoWallError):
        Surface.of_mask(np.pad([[True]], 5), np.ones(2), 1.0)
