"""A camera with a known target, and points inside the volume."""

import numpy as np

from uqflow.ptv import Camera
from uqflow.simulate.ptv_camera import Pinhole

BOX = np.array([[-0.02, 0.02], [-0.02, 0.02], [-0.01, 0.01]])


PINHOLE = Pinhole.aimed(35, 10, 0.4, 5000, (256, 256))


def target(planes, noise=0.0, seed=0):
    ticks = [np.linspace(*span, count) for span, count in zip(BOX, (7, 7, planes), strict=True)]
    world = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 3)
    pixel = PINHOLE.project(world) + np.random.default_rng(seed).normal(0, noise, (len(world), 2))
    return Camera("a", np.zeros((1, 256, 256)), world, pixel)


def inside(cameras, count, seed=0):
    return np.random.default_rng(seed).uniform(*cameras.volume.T, (count, 3))
