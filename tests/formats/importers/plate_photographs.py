"""Photographs of dot plates, made by tracing each pixel's rays to the plate. Lengths are in mm."""

from dataclasses import dataclass

import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

SPACING = 4.0


@dataclass
class Scene:
    """A camera with radial distortion, turned by degrees about y, x and its own axis; and a plate.

    ``blur`` is in px, ``noise`` in counts beside a contrast of 180, and ``dimmest`` the light in
    the darkest corner. ``dirt`` counts false dots.
    """

    turn: tuple = (20, 10, 0)
    size: int = 200
    px_per_mm: float = 4.0
    distance: float = 200.0
    distortion: float = 0.03
    half: tuple = (4, 4)
    radius: float = 0.8
    level_step: float = 0.0
    missing: tuple = ((2, -1),)
    bright: bool = False
    blur: float = 0.8
    noise: float = 1.5
    dimmest: float = 0.35
    dirt: int = 0

    @property
    def rotation(self):
        return Rotation.from_euler("YXZ", self.turn, degrees=True).as_matrix()

    def project(self, points):
        local = points @ self.rotation
        ideal = local[:, :2] * [1, -1] * self.px_per_mm / (1 - local[:, 2:] / self.distance)
        pixel = ideal
        for _ in range(40):
            pixel = ideal / self._stretch(pixel)
        return pixel + (self.size - 1) / 2

    def _stretch(self, pixel):
        return 1 + self.distortion * np.sum(pixel**2, -1, keepdims=True) / (self.size / 2) ** 2

    def _on_plane(self, pixel, z):
        ideal = pixel * self._stretch(pixel) * [1, -1] / self.px_per_mm
        rays = ideal @ self.rotation[:, :2].T - self.distance * self.rotation[:, 2]
        eye = self.distance * self.rotation[:, 2]
        return eye[:2] + rays[..., :2] * (z - eye[2]) / rays[..., 2:]

    def levels(self, z):
        """Each level's dots ``(n, 3)``. The second lies further from the camera."""
        (a, b), away = self.half, -np.sign(self.rotation[2, 2])
        nodes = [(i, j) for i in range(-a, a + 1) for j in range(-b, b + 1)]
        first = [(i, j, z / SPACING) for i, j in nodes if (i, j) not in self.missing]
        depth = (z + away * self.level_step) / SPACING
        second = [(i + 0.5, j + 0.5, depth) for i, j in nodes if i < a and j < b]
        return [SPACING * np.array(own) for own in [first, second][: 1 + bool(self.level_step)]]

    def photograph(self, z, rng, fine=3):
        ticks = (np.arange(self.size * fine) + 0.5) / fine - self.size / 2
        pixel = np.stack(np.meshgrid(ticks, ticks), axis=-1)
        ink = np.zeros(pixel.shape[:2])
        for dots in self.levels(z):
            hit = self._on_plane(pixel, dots[0, 2])
            offset = hit - dots[0, :2]
            node = np.rint(offset / SPACING).astype(int)
            exists = np.zeros((99, 99), bool)
            exists[*np.rint((dots - dots[0])[:, :2].T / SPACING).astype(int) + 40] = True
            away = np.linalg.norm(offset - SPACING * node, axis=-1)
            edge = np.clip((self.radius - away) * self.px_per_mm * fine / 1.5 + 0.5, 0, 1)
            ink += edge * exists[*np.moveaxis(np.clip(node + 40, 0, 98), -1, 0)]
        for spot in rng.uniform(-self.size / 2, self.size / 2, (self.dirt, 2)):
            ink += np.linalg.norm(pixel - spot, axis=-1) < rng.uniform(1, 4)
        ink = np.minimum(ink, 1)
        light = self.dimmest ** np.sum((pixel / self.size - 0.1) ** 2 / 0.72, axis=-1)
        scene = light * (10 + 180 * (ink if self.bright else 1 - ink))
        image = ndimage.gaussian_filter(scene, self.blur * fine)
        image = image.reshape(self.size, fine, self.size, fine).mean(axis=(1, 3))
        return np.rint(20 + rng.normal(image, self.noise)).astype(np.uint16)

    def score(self, world, pixel, depths):
        """Of the dots that lie wholly in view: the share found with the right number, and their RMS
        error in px. Also how many dots have a wrong number.
        """
        points = np.vstack([dots for z in depths for dots in self.levels(z)])
        true, margin = self.project(points), 1.3 * self.radius * self.px_per_mm + 2 * self.blur + 1
        in_view = ((true > margin) & (true < self.size - 1 - margin)).all(axis=1)
        distance, index = KDTree(points).query(world)
        error = np.linalg.norm(pixel - true[index], axis=1)
        right = (distance < 1e-6) & (error < 1)
        found = in_view[index[right]].sum() / in_view.sum()
        return found, np.sqrt(np.mean(error[right] ** 2)), np.count_nonzero(~right)


def write_rig(folder, scenes, depths, plate="", keys=None, origins=None, thickness=0.0, seed=0):
    """A rig of cameras a, b, … ``keys`` adds lines to a camera's table, and ``origins`` gives it
    another dot ``(i, j)`` for the origin in each photograph.
    """
    rng = np.random.default_rng(seed)
    z = ", ".join(f'"{depth} mm"' for depth in depths)
    text = f'dt = "1 ms"\n[plate]\nspacing = "{SPACING} mm"\nz = [{z}]\n{plate}\n'
    for name, scene in zip("abcd", scenes, strict=False):
        faces = np.array(depths) - thickness * (scene.rotation[2, 2] < 0)
        for number, depth in enumerate(faces):
            tifffile.imwrite(folder / f"{name}_plate{number}.tif", scene.photograph(depth, rng))
        tifffile.imwrite(folder / f"{name}.tif", np.zeros((scene.size, scene.size), np.uint8))
        nodes = np.broadcast_to((origins or {}).get(name, (0, 0)), (len(depths), 2))
        picks = scene.project(np.column_stack([SPACING * nodes, faces]))
        picks = np.rint(picks + rng.uniform(-1.5, 1.5, picks.shape)).tolist()
        text += f'[cameras.{name}]\nimages = "{name}.tif"\nplate_images = "{name}_plate*.tif"\n'
        text += f"plate_origin = {picks}\n{(keys or {}).get(name, '')}\n"
    (folder / "rig.toml").write_text(text)
    return folder / "rig.toml"
