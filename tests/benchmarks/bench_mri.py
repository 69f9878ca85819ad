"""mri-ut against BART, plain NumPy and SciPy's FFTs, on 2-D scans."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np

from tests.benchmarks.harness import Figure, Unavailable, best_time, best_times, run_measured
from tests.mri.phantoms import coil_maps, pattern
from uqflow.compute.blocks import Runner, block_rng
from uqflow.compute.device import Device
from uqflow.formats.mri import write_measurement
from uqflow.mri import MriSettings, analyse
from uqflow.mri.flow.velocity import OutputFunctionals
from uqflow.mri.operators.arrays import fft, ifft, moved
from uqflow.mri.operators.convolution import Convolution
from uqflow.mri.propagation.frames import scan_of
from uqflow.mri.propagation.noise import prepare
from uqflow.mri.propagation.points import Points
from uqflow.mri.propagation.response import Response
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.simulate.mri import PipeScan
from uqflow.uncertainty.sigma_points import SigmaPoints

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
TV_ONLY = MriSettings(lambda_wavelet=0, undersampling_error=False)


def single_image(**options):
    return PipeScan(components=0, noise="stated", **options).simulate()[0]


def plain_fixed_point(scan, batch=16, tolerance=1e-6):
    """The paper's case as its equations read, in batched NumPy; returns the flow rate's std."""
    sampled = np.fft.ifftshift(scan.sampling)
    kspace = np.fft.fft2(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(scan.kspace + 0.0j))))
    positions, outside = np.flatnonzero(sampled), ~scan.support

    def neumann(x):
        return 2 * x - np.fft.ifft2(sampled * np.fft.fft2(x)) - 0.01 * outside * x

    def tv_gradient(x):
        psi, back = np.zeros_like(x), np.zeros_like(x)
        psi[:, :-1] += np.diff(x, axis=1)
        psi[:, :, :-1] += np.diff(x, axis=2)
        back[:, 1:] += psi[:, :-1]
        back[:, :-1] -= psi[:, :-1]
        back[:, :, 1:] += psi[:, :, :-1]
        back[:, :, :-1] -= psi[:, :, :-1]
        return back / (2 * np.sqrt((abs(psi) ** 2).sum(axis=(1, 2), keepdims=True) + 1e-6))

    flows = []
    for corner in (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j):
        for chosen in np.array_split(positions, len(positions) // batch):
            points = np.tile(kspace.astype(complex).ravel(), (len(chosen), 1))
            points[np.arange(len(chosen)), chosen] += (
                corner * len(positions) ** 0.5 * scan.noise_std
            )
            x = start = neumann(np.fft.ifft2(points.reshape(-1, *kspace.shape), norm="ortho"))
            while True:
                x, last = start - neumann(1e-3 * tv_gradient(x)), x
                if np.linalg.norm(x - last) < tolerance * np.linalg.norm(x):
                    break
            flows.append(np.angle(x)[:, scan.mask > 0].sum(axis=1))
    return np.concatenate(flows).std() * scan.venc[0] / np.pi * scan.pixel_size[0] ** 2


def bench_paper_case(folder):
    scan = single_image(support=True, peak_velocity=0.6)
    scan = replace(scan, sampling=np.ones((64, 64), bool))
    settings = MriSettings(recon="fixed-point", sigma_points="axis", undersampling_error=False)
    stds = {}
    plain = best_time(lambda: stds.update(plain=plain_fixed_point(scan)), 1)
    for workers in (len(os.sched_getaffinity(0)), 1):

        def ours(workers=workers):
            stds["ours"] = analyse(scan, settings, Runner(workers)).measurands["flow_rate"].std

        time = best_time(ours)
        name = f"16,384 fixed points, {workers} worker(s), over plain NumPy"
        yield Figure(name, plain / time, at_least=10, note=f"{time:.2f} s against {plain:.1f} s")
    yield Figure(
        "  flow-rate std, off plain NumPy's",
        100 * abs(stds["ours"] / stds["plain"] - 1),
        "%",
        at_most=1,
    )


def write_cfl(path, array):
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel(order="F").tofile(path.with_suffix(".cfl"))


def bart_time(folder, scan, count):
    """Seconds per image in a batch along BART's dimension 10, on one core."""
    noise = np.random.default_rng(0).normal(size=(*scan.kspace.shape, count, 2)) @ [1, 1j]
    batch = (scan.kspace[..., None] + scan.noise_std * noise) * scan.sampling[..., None]
    write_cfl(folder / "kspace", batch.reshape(*scan.kspace.shape, *(1,) * 8, count))
    write_cfl(folder / "maps", np.ones(scan.kspace.shape))
    command = ["bart", "pics", "-i100", "-L", "1024", "-R", "T:3:0:0.01", "kspace", "maps", "image"]
    options = {"cwd": folder, "env": os.environ | ONE_THREAD, "capture_output": True}
    return best_time(lambda: subprocess.run(command, check=True, **options), 2) / count


def calibrated(measurement, settings):
    scan = scan_of(measurement, 0, 0)
    made = reconstruct(scan, settings, Device())
    lumen = np.flatnonzero(measurement.mask)
    region = SimpleNamespace(pixels=lumen, weights=1 / len(lumen))
    outputs = OutputFunctionals.of(made.image, np.eye(1), [region], lumen[:0])
    return prepare(
        Response.of(made.solver, scan.disturbance, outputs, 1), True, 2000, (0,), Device()
    )


def converged_stds(scan, count):
    """Each pixel's std and the flow rate's, over those of the same points run 300 iterations."""
    quick = calibrated(scan, TV_ONLY)
    points = SigmaPoints.draw(quick.dimension, count, True, block_rng(1))
    early, late = (
        Points(response, points, count, (0,), Device()).run(Runner())
        for response in (quick, replace(quick, iterations=300))
    )
    pixels = (early.phase.std() / late.phase.std())[0, scan.mask.ravel() > 0]
    return np.median(pixels), early.scalars.std() / late.scalars.std()


def bench_tv_against_bart(folder):
    if not shutil.which("bart"):
        raise Unavailable("install Debian's bart")
    for size, images, points, checked in ((64, 128, 4096, 128), (256, 4, 576, 8)):
        scan = single_image(shape=(size, size), sampling=0.3)
        settings = TV_ONLY.model_copy(update={"samples": points})
        ours = best_time(lambda scan=scan, settings=settings: analyse(scan, settings), 2) / points
        theirs = bart_time(folder, scan, images)
        note = f"{1e3 * ours:.2f} ms against {1e3 * theirs:.1f} ms"
        yield Figure(
            f"TV at {size}², 30%, per point, over BART", theirs / ours, at_least=30, note=note
        )
        for name, ratio in zip(
            ("median pixel", "flow-rate"), converged_stds(scan, checked), strict=True
        ):
            yield Figure(
                f"  {name} std, off a converged run's", 100 * abs(ratio - 1), "%", at_most=2
            )


def bench_iteration_against_its_ffts(folder):
    for size, batch in ((64, 8), (256, 1)):
        response = calibrated(single_image(shape=(size, size), sampling=0.3), TV_ONLY)
        solver = moved(response.solver, Device(), np.complex64)
        change = np.zeros((batch, 1, response.dimension), np.complex64)
        images = np.ones((batch, 1, 1, size, size), np.complex64)

        def iterations(solver=solver, change=change):
            next(islice(solver.iterates(change), 200, None))

        def ffts(images=images):
            for _ in range(200):
                images = ifft(fft(images, consume=True), consume=True)

        whole, part = best_times(iterations, ffts, repeats=7)
        yield Figure(f"TV iteration at {size}², over SciPy's FFTs alone", whole / part, at_most=2)


def bench_convolution_against_scipy(folder):
    shape = (24, 32, 32)
    images, maps = np.ones((1, 4, *shape), "c8"), coil_maps(shape, 8)[:, None].astype("c8")
    fused = Convolution.of(pattern(shape, 0.25, "lines")[None].astype("f4"))
    plain = replace(fused, fused=None)
    ours, scipys = best_times(lambda: fused(images, maps), lambda: plain(images, maps), repeats=9)
    yield Figure(
        "AᴴA, 24 × 32 × 32, 8 coils, over SciPy's FFT",
        scipys / ours,
        at_least=2,
        note=f"{1e3 * ours:.1f} ms",
    )


def bench_two_workers(folder):
    scan, settings = PipeScan(sampling=0.3).simulate()[0], MriSettings(samples=4096)
    one, two = best_times(*(lambda n=n: analyse(scan, settings, Runner(n)) for n in (1, 2)))
    yield Figure("l1 at 64², two workers over one", one / two, at_least=1.7, note=f"{two:.1f} s")


def measured_run(path, *flags):
    command = (sys.executable, "-m", "uqflow", "mri-ut", path, "-o", path.with_suffix(".result.h5"))
    return run_measured(*command, "--overwrite", "--quiet", *flags)


def bench_memory(folder):
    path = folder / "scan.h5"
    write_measurement(path, PipeScan(shape=(256, 256), coils=8, sampling=0.3).simulate()[0])
    (_, few), (time, many) = (
        measured_run(path, "--no-undersampling-error", "--samples", n) for n in (64, 192)
    )
    note = f"{time:.0f} s"
    yield Figure("Peak memory, 256², 8 coils, 2 encodings", many, "MB", at_most=2000, note=note)
    yield Figure("  192 points over 64", many / few, at_most=1.1)


def bench_ten_times_the_size(folder):
    path = folder / "scan.h5"
    for size in (64, 202):
        write_measurement(path, PipeScan(shape=(size, size), sampling=0.3).simulate()[0])
        time, memory = min(measured_run(path) for _ in range(2))
        yield Figure(f"l1 at {size}², 30%, to the report", time, "s", note=f"{memory:.0f} MB")
