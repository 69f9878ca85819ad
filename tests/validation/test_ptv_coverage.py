"""Long-run success of the 95% interval of the mean velocity, over independent experiments."""

from dataclasses import replace

import numpy as np

from uqflow.ptv import PtvSettings, analyse
from uqflow.simulate.ptv import PipeRecording
from uqflow.uncertainty.coverage import coverage_interval

EXPERIMENTS = 400
CLOCK, SCALE = 0.02, 0.01  # relative standard uncertainties, as large as a poor laboratory's


def experiment(seed):
    """A pipe flow, recorded with a clock and a target that are both a little wrong."""
    recording = PipeRecording(size=64, ppp=0.02, frames=2, cameras=3, displacement=0.5, seed=seed)
    measurement, truth = recording.simulate()
    clock, scale = 1 + np.random.default_rng(seed).normal(0, [CLOCK, SCALE])
    cameras = tuple(
        replace(c, target_world=scale * c.target_world[::4], target_pixel=c.target_pixel[::4])
        for c in measurement.cameras
    )
    believed = replace(
        measurement, cameras=cameras, volume=scale * measurement.volume, dt=clock * measurement.dt
    )
    type_b = {"dt": {"std": f"{100 * CLOCK} %"}, "target_scale": {"std": SCALE}}
    result = analyse(
        believed, PtvSettings(type_b=type_b, recon="triangulation", self_calibration=1)
    )
    return [
        (result.measurands[name].interval, float(truth[name][0]))
        for name in ("mean_velocity_x", "mean_velocity_y", "mean_velocity_z")
    ]


def test_mean_velocity_interval_succeeds_95_times_in_100():
    """Along the pipe the sampling and Type B terms dominate; across it, the image noise."""
    hits = np.array(
        [
            [low <= true <= high for (low, high), true in experiment(seed)]
            for seed in range(EXPERIMENTS)
        ]
    )
    for axis, count in zip("xyz", hits.sum(axis=0), strict=True):
        low, high = coverage_interval(int(count), EXPERIMENTS)
        print(f"mean_velocity_{axis}: {count} of {EXPERIMENTS} ({low:.1%} to {high:.1%})")
    assert 0.93 <= hits[:, 0].mean() <= 0.97
    assert 0.93 <= hits[:, 1:].mean() <= 0.97
