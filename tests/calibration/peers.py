"""The same fit by other means. None of this shares code with uqflow.calibration."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander
from scipy.optimize import least_squares

# Pearson's (1901) points with York's (1966) weights.
PEARSON = {
    "x": np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]),
    "ux": np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5,
    "y": np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]),
    "uy": np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5,
}


def odrpack_fit(x, ux, y, uy, degree, **options):
    """Coefficients, covariance and χ² from ODRPACK95, given exact derivatives and a good start."""
    from odrpack import odr_fit

    found = odr_fit(
        polyval,
        x,
        y,
        np.polyfit(x[:1000], y[:1000], degree)[::-1],
        weight_x=ux**-2,
        weight_y=uy**-2,
        jac_beta=lambda x, beta: polyvander(x, degree).T,
        jac_x=lambda x, beta: polyval(x, polyder(beta)),
        **options,
    )
    return found.beta, found.cov_beta, found.sum_square


def direct_fit(x, x_covariance, y, y_covariance, degree):
    """The same from a general minimiser, with every true indication as an unknown."""
    x_root, y_root = (np.linalg.inv(np.linalg.cholesky(c)) for c in (x_covariance, y_covariance))

    def misfits(unknowns):
        true, coefficients = np.split(unknowns, [len(x)])
        return np.concatenate([x_root @ (x - true), y_root @ (y - polyval(true, coefficients))])

    start = np.concatenate([x, np.polyfit(x, y, degree)[::-1]])
    found = least_squares(misfits, start, "cs", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    covariance = np.linalg.inv(found.jac.T @ found.jac)[len(x) :, len(x) :]
    return found.x[len(x) :], covariance, 2 * found.cost


def correlated_fit(curve, start, x, ux, y, uy, r):
    """The same for any ``curve(x, coefficients)``, where each point's two errors correlate."""

    def misfits(unknowns):
        true, coefficients = np.split(unknowns, [len(x)])
        first, second = (x - true) / ux, (y - curve(true, coefficients)) / uy
        return np.concatenate([first, (second - r * first) / np.sqrt(1 - r**2)])

    found = least_squares(misfits, np.r_[x, start], "cs", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    covariance = np.linalg.inv(found.jac.T @ found.jac)[len(x) :, len(x) :]
    return found.x[len(x) :], covariance, 2 * found.cost
