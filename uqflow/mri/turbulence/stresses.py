"""The Reynolds stresses R that a set of encodings determines.

An encoding of the moment m has ln|S| = c − ½ mᵀ R m (Dyverfeldt et al. 2006), where c is the
voxel's own brightness. That is linear in c and in R's six entries.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.flow.components import Components

_PAIRS = {"uu": (0, 0), "uv": (0, 1), "uw": (0, 2), "vv": (1, 1), "vw": (1, 2), "ww": (2, 2)}
_ROUNDING = 1e-4


@dataclass(frozen=True)
class StressFit:
    """The least squares from the encodings' ln|S| to the fields ``names``, in m²/s².

    Attributes
    ----------
    basis : ``(encoding, rank)``, orthonormal patterns of ln|S| that c and R can make.
    readout : ``(name, rank)``, each field from the amounts of those patterns.
    """

    names: tuple[str, ...]
    basis: Array
    readout: Array

    @classmethod
    def of(cls, components: Components) -> Self:
        """A reference and one encoding per axis determine the normal stresses. Four balanced ones
        determine the shear stresses alone, and ICOSA6 all. ``tke`` is half of R's trace."""
        assert components.vectors is not None
        moments = components.moments @ components.vectors[:, ::-1]
        unit = np.abs(moments).max()
        x = moments.T / unit
        columns = [-x[i] * x[j] * (0.5 if i == j else 1) for i, j in _PAIRS.values()]
        basis, sizes, rows = np.linalg.svd(np.array([*columns, np.ones(len(moments))]).T, False)
        kept = sizes > _ROUNDING * sizes[0]
        wanted = dict(zip(_PAIRS, np.eye(7), strict=False))
        wanted["tke"] = (wanted["uu"] + wanted["vv"] + wanted["ww"]) / 2
        amounts = {name: rows[kept] @ row for name, row in wanted.items()}
        names = [n for n in wanted if np.allclose(amounts[n] @ rows[kept], wanted[n], atol=1e-3)]
        readout = np.reshape([amounts[name] for name in names], (len(names), kept.sum()))
        return cls(tuple(names), basis[:, kept], readout / sizes[kept] / unit**2)

    def gains(self, variance: Array) -> Array:
        """``(voxel or 1, name, encoding)``, for ln|S| of the ``variance`` ``(encoding, voxel)``.

        Only encodings that repeat one another, as those of a dual venc do, need weights.
        """
        if self.basis.shape[0] == self.basis.shape[1]:
            return (self.readout @ self.basis.T)[None]
        weighted = self.basis.T / variance.T[:, None]
        return np.asarray(self.readout @ np.linalg.solve(weighted @ self.basis, weighted))
