"""Calibration against ODRPACK95, in CPU time on one core, and its memory."""

import sys
import time
from importlib.util import find_spec

import numpy as np
from numpy.polynomial.polynomial import polyval
from threadpoolctl import threadpool_limits

from tests.benchmarks.harness import Figure, Unavailable, run_measured
from tests.calibration.peers import odrpack_fit
from uqflow.calibration.analysis import calibrate
from uqflow.calibration.points import Points, Side

CURVE = [0.3, 0.98, 4e-4, -2e-6]


def measured(count, degree, seed=0):
    rng = np.random.default_rng(seed)
    true = rng.uniform(5, 60, count)
    ux, uy = 0.05 + 0.004 * true, 0.05 + 0.002 * true
    return rng.normal(true, ux), ux, rng.normal(polyval(true, CURVE[: degree + 1]), uy), uy


def cpu_time(job, *arguments):
    start = time.process_time()
    outcome = job(*arguments)
    return time.process_time() - start, outcome


def fit(x, ux, y, uy, degree):
    curve = calibrate(Points(Side(x, ux), Side(y, uy)), degree).curve
    return np.array([(each.value, each.std) for each in curve.power_coefficients(0.95)]).T


def bench_against_odrpack(folder):
    if not find_spec("odrpack"):
        raise Unavailable("the package odrpack is not installed")
    for degree in (1, 3):
        data = measured(10**6, degree)
        with threadpool_limits(1):
            ours, (values, stds) = cpu_time(fit, *data, degree)
            theirs, (expected, _, _) = cpu_time(odrpack_fit, *data, degree)
        apart = np.max(np.abs(values - expected) / stds)
        note = f"{ours:.2f} s against {theirs:.2f} s; the coefficients differ by {apart:.1g} std"
        name = f"10⁶ points, degree {degree}: ODRPACK's CPU time over ours"
        yield Figure(name, theirs / ours, at_least=1, note=note)


def bench_ten_million_points(folder):
    """The whole command, from the text to the page.

    A million rows are written ten times, so χ² is off and may draw a warning.
    """
    rows = np.column_stack(measured(10**6, 1))
    text = ("%.5f,%.4f,%.5f,%.4f\n" * len(rows)) % tuple(rows.ravel().tolist())
    with (folder / "t.csv").open("w") as file:
        file.writelines(["indication,indication_std,reference,reference_std\n", *[text] * 10])
    del rows, text
    job = ("calibrate", folder / "t.csv", "-o", folder / "c.json", "--reference-common", "0.1%")
    seconds, megabytes = run_measured(sys.executable, "-m", "uqflow", *job)
    name = "10⁷ points, from the table to the page: peak memory"
    yield Figure(name, megabytes / 1024, "GB", at_most=4, note=f"{seconds:.0f} s")
