"""A result of piv-uq against a displacement that is known at every pixel."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from uqflow.correlation import CorrelationSettings, analyse


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def at_nodes(result, image, order=3):
    rows, columns = (result[name] / result.findings["pixel_size_m"] for name in "yx")
    places = np.meshgrid(rows, columns, indexing="ij")
    return ndimage.map_coordinates(np.asarray(image, float), places, order=order, mode="nearest")


@dataclass
class Score:
    """Errors and stds in px, of both components and all pairs; NaN for a missing vector."""

    errors: np.ndarray
    stds: np.ndarray

    @classmethod
    def of(cls, result, u, v):
        per_pixel = result.findings["pixel_size_m"] / result.findings["pulse_separation_s"]
        errors = [result["u"] - at_nodes(result, u), result["v"] - at_nodes(result, v)]
        return cls(
            np.array(errors) / per_pixel, np.array([result["u_std"], result["v_std"]]) / per_pixel
        )

    def within(self, zone):
        return Score(self.errors[..., zone], self.stds[..., zone])

    @property
    def kept(self):
        return float(np.isfinite(self.errors).mean())

    @property
    def covered(self):
        return float(
            np.sum(np.abs(self.errors) < 1.96 * self.stds) / np.isfinite(self.errors).sum()
        )

    @property
    def error(self):
        return rms(self.errors)

    @property
    def ratio(self):
        return rms(self.stds) / self.error

    def __str__(self):
        return (
            f"error {self.error:.3f} px, {self.covered:.0%} covered, ratio {self.ratio:.2f}, "
            f"{self.kept:.0%} kept"
        )


def scored(case, **settings):
    """The result of a simulated ``case``, its score, and the nodes in its flaw."""
    measurement, truth = case.simulate()
    result = analyse(measurement, CorrelationSettings(**settings))
    zone = at_nodes(result, truth["flaw_zone"][0], order=0) > 0
    return result, Score.of(result, truth["u"][0], truth["v"][0]), zone
