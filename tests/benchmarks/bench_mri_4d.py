"""Whole 4D flow jobs of mri-ut, error bars and start-up included, against BART's bare images.

Times are CPU seconds on one thread, unless a figure says otherwise.
"""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import h5py
import numpy as np
import scipy.fft

from tests.benchmarks.bench_mri import ONE_THREAD, write_cfl
from tests.benchmarks.harness import Figure, Unavailable, run_measured
from tests.mri.phantoms import body_scan, coil_maps, pattern
from tests.mri.scans import VENC
from tests.strict_device import StrictDevice, counted_traffic
from uqflow.formats.mri import write_measurement
from uqflow.mri import MriSettings, analyse
from uqflow.mri.propagation import frames as frame_work

SMALL = (24, 32, 32)


def write_scan(path, shape, coils, share, frames):
    """Write a 4D flow scan of whole readouts; return its true velocity and its lumen."""
    sampling = None if share == 1 else pattern(shape, share, "lines")
    scan, velocity, lumen = body_scan(shape, coils, sampling, 3, frames, directions="x,y,z")
    write_measurement(path, scan)
    return velocity, lumen


def in_child(function, *arguments):
    """Call in a process of its own, since a child's peak memory counts its parent's."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def children_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def ours(path, *flags, workers=1):
    """Run mri-ut; return its CPU seconds, its wall seconds and its peak memory in MB."""
    command = (sys.executable, "-m", "uqflow", "mri-ut", path, "-o", path.with_suffix(".result.h5"))
    before = children_cpu()
    options = ("--overwrite", "--quiet", "--workers", workers, *flags)
    wall, memory = run_measured(*command, *options, env=ONE_THREAD)
    return children_cpu() - before, wall, memory


def compile_kernels(folder):
    in_child(write_scan, folder / "warm.h5", SMALL, 4, 0.5, 1)
    ours(folder / "warm.h5")


def bart(folder, *words):
    """Run one of BART's tools; return its CPU seconds."""
    before, options = children_cpu(), {"cwd": folder, "env": os.environ | ONE_THREAD}
    subprocess.run(["bart", *words], check=True, capture_output=True, **options)
    return children_cpu() - before


def bart_images(folder, kspace):
    """Images ``(frame, encoding, z, y, x)`` of k-space that also has coils, and two CPU times:
    of the coil maps, which all frames share, and of one image."""
    write_cfl(folder / "kspace", kspace[0, 0].T)
    calibration = bart(folder, "ecalib", "-m1", "-r9", "-k4", "-c0", "kspace", "maps")
    images, times = np.empty_like(kspace[:, :, 0]), []
    for index in np.ndindex(kspace.shape[:2]):
        write_cfl(folder / "kspace", kspace[index].T)
        options = ("-w1", "-i100", "-R", "T:7:0:0.02")
        times.append(bart(folder, "pics", *options, "kspace", "maps", "image"))
        images[index] = np.fromfile(folder / "image.cfl", np.complex64).reshape(images.shape[2:])
    return images, calibration, np.mean(times)


def against_bart(folder, shape, coils, share, frames, bart_frames, bart_encodings):
    """BART's 100 iterations cost the same for every image, so it may be given only some."""
    if not shutil.which("bart"):
        raise Unavailable("install Debian's bart")
    path = folder / "scan.h5"
    compile_kernels(folder)
    truth, lumen = in_child(write_scan, path, shape, coils, share, frames)
    whole, _, memory = ours(path)
    components = [encoding - 1 for encoding in bart_encodings[1:]]
    with h5py.File(path) as scan, h5py.File(path.with_suffix(".result.h5")) as result:
        kspace = scan["kspace"][:bart_frames][:, bart_encodings]
        velocity, std = (result[name][...] for name in ("velocity", "velocity_std"))
    images, calibration, per_image = bart_images(folder, kspace)
    theirs = calibration + 4 * frames * per_image

    def error(found):
        return np.sqrt(np.mean((found - truth[:bart_frames, components])[..., lumen] ** 2))

    own = error(velocity[:bart_frames, components])
    other = error(np.angle(images[:, 1:] * images[:, :1].conj()) * VENC / np.pi)
    # With empty coil maps BART returns at once, and its velocity is zero.
    assert other < 0.25 * error(0), "BART's images are wrong"
    name = f"{' × '.join(map(str, shape))}, {coils} coils, {frames} frames"
    yield Figure(
        f"{name}: time over BART's",
        whole / theirs,
        at_most=0.5,
        note=f"{whole:.1f} s, {theirs:.1f} s",
    )
    note = f"{own:.4f} m/s, {other:.4f} m/s"
    yield Figure("  velocity error over BART's", own / other, at_most=1.1, note=note)
    covered = np.mean((abs(velocity - truth) <= 1.96 * std)[..., lumen])
    precision = json.loads(path.with_suffix(".result.json").read_text())["findings"][
        "std_precision"
    ]
    yield Figure("  stated precision of a pixel's noise std", 100 * precision, "%")
    yield Figure("  lumen covered", 100 * covered, "%", at_least=91)
    yield Figure("  peak memory", memory, "MB", at_most=3000)
    size = path.with_suffix(".result.h5").stat().st_size / (4 * velocity.size)
    yield Figure("  the result over its velocity in float32", size, at_most=10)


def bench_small_against_bart(folder):
    yield from against_bart(folder, SMALL, 8, 1 / 4, 6, 6, [0, 1, 2, 3])


def bench_large_against_bart(folder):
    yield from against_bart(folder, (48, 64, 64), 12, 1 / 3, 4, 1, [0, 3])


def bare_frame(path, maps):
    """CPU seconds of a frame's centred inverse FFT and coil combination, in single precision."""
    with h5py.File(path) as scan:
        kspace = scan["kspace"][0]
    axes, times = (-3, -2, -1), []
    for _ in range(3):
        start = time.process_time()
        images = scipy.fft.ifftn(scipy.fft.ifftshift(kspace, axes), axes=axes, norm="ortho")
        (scipy.fft.fftshift(images, axes) * maps).sum(axis=1)
        times.append(time.process_time() - start)
    return min(times)


def bench_fully_sampled(folder):
    shape, path = (32, 96, 128), folder / "scan.h5"
    in_child(write_scan, path, shape, 12, 1, 5)
    ours(path, "--no-report", "--frames", ":1")
    (one, *_), (five, _, memory) = (ours(path, "--no-report", "--frames", f":{n}") for n in (1, 5))
    further, bare = (five - one) / 4, bare_frame(path, coil_maps(shape, 12).astype("c8").conj())
    name = "32 × 96 × 128, 12 coils: a further frame over its bare FFT"
    note = f"{further:.2f} s, {bare:.2f} s, {memory:.0f} MB"
    yield Figure(name, further / bare, at_most=5, note=note)


def bench_frames_and_workers(folder):
    compile_kernels(folder)
    few, many = folder / "few.h5", folder / "many.h5"
    in_child(write_scan, few, SMALL, 8, 1 / 4, 4)
    in_child(write_scan, many, SMALL, 8, 1 / 4, 40)
    (short, _, small), (long, one, large) = (ours(path, "--no-report") for path in (few, many))
    yield Figure("40 frames over 4: time", long / short, at_most=10, note=f"{long:.0f} s")
    yield Figure("  peak memory", large / small, at_most=1.1, note=f"{large:.0f} MB")
    two = ours(many, "--no-report", workers=2)[1]
    yield Figure("  two workers over one, wall time", one / two, at_least=1.7, note=f"{two:.0f} s")


def host_seconds(job):
    """The CPU time of ``job()`` outside the strict device's arithmetic, by sampling the stack."""
    host, last = 0.0, time.process_time()

    def sample(_, frame):
        nonlocal host, last
        while frame and "strict" not in frame.f_code.co_filename:
            frame = frame.f_back
        now = time.process_time()
        host, last = host + (now - last) * (frame is None), now

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.005, 0.005)
    job()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return host


def bench_left_on_the_host(folder):
    """On the stand-in for a GPU. Nothing here says how fast a real one is."""
    count = 3
    scan, *_ = body_scan(SMALL, 8, pattern(SMALL, 1 / 4, "lines"), 3, count, directions="x,y,z")
    analyse(scan, MriSettings(frames=":1", undersampling_error=False))
    start = time.process_time()
    analyse(scan)
    on_cpu = time.process_time() - start
    with (
        patch.object(frame_work, "open_device", lambda _: StrictDevice()),
        counted_traffic() as moved,
    ):
        host = host_seconds(lambda: analyse(scan))
    whole = time.process_time() - start - on_cpu
    note = f"{host:.2f} s of {whole:.1f} s"
    yield Figure(
        "Host's share of a run on the stand-in", 100 * host / whole, "%", at_most=5, note=note
    )
    yield Figure(
        "  over a run with the CPU's kernels", 100 * host / on_cpu, "%", note=f"{on_cpu:.1f} s"
    )
    puts, gets, waits = (total // count for total in (moved.puts, moved.gets, moved.waits))
    note = f"a frame: {puts} puts, {gets} gets, {waits} waits"
    yield Figure(
        "  bytes sent, over the k-space's", moved.bytes_put / scan.kspace.nbytes, note=note
    )
    yield Figure("  bytes fetched, over the k-space's", moved.bytes_got / scan.kspace.nbytes)
