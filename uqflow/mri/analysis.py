"""The whole of ``mri-ut``, stage by stage."""

from os import PathLike
from pathlib import Path

from uqflow.compute.blocks import Runner
from uqflow.core.result import Result
from uqflow.mri.corrections.average import TimeAverage
from uqflow.mri.corrections.background import fit_background
from uqflow.mri.corrections.frames import corrected_frames
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.masks import known_lumen, marked_flow, with_user_regions
from uqflow.mri.flow.regions import regions_by_frame
from uqflow.mri.measurement import Measurement
from uqflow.mri.preparation import check_before_work, with_flags
from uqflow.mri.quantities.measurands import Quantities
from uqflow.mri.quantities.readings import Slice
from uqflow.mri.results.centreline import write_centreline
from uqflow.mri.results.record import Record
from uqflow.mri.results.sweep import sweep_patterns
from uqflow.mri.settings import MriSettings
from uqflow.mri.sources import FrameSupply
from uqflow.mri.turbulence.maps import add_turbulence, check_encodings


def analyse(
    measurement: Measurement | str | PathLike[str],
    settings: MriSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """Velocity maps, and the flow rate and mean velocity of each region, with uncertainties.

    Parameters
    ----------
    measurement : the scan, or the path of its file.
    settings : the flags of ``uqflow mri-ut``; by default, their defaults.
    runner : spreads the work over cores, as ``Runner(workers=8)``; by default, one core.
    result : an empty result to fill, such as one backed by a file; by default, one in memory.

    Returns
    -------
    The fields ``velocity`` and ``velocity_std`` in m/s, with the axes ``([frame,] [slice,]
    [component,] [z,] y, x)``; the measurands ``flow_rate`` in m³/s and ``mean_velocity`` in m/s;
    and the warnings. docs/mri-ut.md lists the rest.

    Examples
    --------
    A uniform phase of π/4 is a quarter of venc. It crosses 16 × 16 pixels of 1 mm².

    >>> import numpy as np
    >>> kspace = np.zeros((16, 16), complex)
    >>> kspace[8, 8] = 16 * np.exp(0.25j * np.pi)
    >>> mask = np.ones((16, 16))
    >>> scan = Measurement(kspace, venc=1.0, pixel_size=1e-3, noise_std=0.02, mask=mask)
    >>> flow = analyse(scan, MriSettings(method="linear")).measurands["flow_rate"]
    >>> print(f"{flow.value:.2e} +- {flow.std:.1e} {flow.unit}")
    6.40e-05 +- 1.0e-07 m3 s-1
    """
    if not isinstance(measurement, Measurement):
        from uqflow.formats.mri import read_measurement

        measurement = read_measurement(Path(measurement))
    given, runner = settings or MriSettings(), runner or Runner()
    scan = with_flags(measurement, given)
    check_before_work(scan, given, runner)
    if given.turbulence:
        check_encodings(scan)
    # Circles, seeds and planes become regions.
    scan, settings = with_user_regions(scan, given, FrameSupply(scan, given, runner).image)
    record = Record.of(result or Result("mri-ut"), scan, settings)
    quantities = _analyse_scan(FrameSupply(scan, settings, runner), record)
    if settings.sweep:
        sweep = record.of_sweep()
        for percent, pattern in runner.rounds("Sweep", list(sweep_patterns(scan.volume, settings))):
            sweep.move_to(percent=percent)
            _analyse_scan(FrameSupply(scan, settings, runner, pattern), sweep)
    result = record.conclude(quantities, given)
    if settings.centreline:
        write_centreline(result, scan, settings)
    if settings.turbulence:
        add_turbulence(result, scan, settings)
    return result


def _analyse_scan(supply: FrameSupply, record: Record) -> Quantities:
    """Flow rates, mean velocities and a cycle's volumes and peaks, each with its budget."""
    quantities = Quantities(supply.scan, supply.settings)
    for number in supply.runner.rounds("Slice", range(supply.scan.size("slice"))):
        record.move_to(slice=number)
        quantities.add(_analyse_slice(supply, number, record))
    record.output.write_quantities(quantities)
    return quantities


def _analyse_slice(supply: FrameSupply, number: int, record: Record) -> Slice:
    """One slice's maps go into the record. What its budgets need comes back."""
    scan, settings, numbers = supply.scan, supply.settings, supply.frame_numbers
    regions = regions_by_frame(scan, number, numbers, settings)
    marked, components = marked_flow(scan, number, numbers), Components.of(scan)
    flow_off = supply.flow_off_background(number)

    # Images, with their noise and the reconstruction error (the paper's U1 to U5).
    frames, correlation = supply.frames(number, regions)
    average = TimeAverage.of(scan, number, marked)
    slice_ = Slice(number, components, correlation, len(settings.pixel), scan.period is not None)
    slice_.prepare(regions, scan.volume)
    for frame in frames:
        record.measured(frame, average.add(frame), regions[frame.frame])
        slice_.add_errors(frame)

    # The background phase, from static tissue in the mean over all frames.
    order = settings.background_order
    background = fit_background(scan, number, numbers, average, correlation, order, flow_off)
    record.background(background, correlation, regions[numbers[0]])

    # Each frame without background and aliasing, and its sums over the regions.
    read, lumen = record.output.read_measured, known_lumen(scan, marked)
    for each in corrected_frames(read, numbers, average, background, marked, settings.unwrap):
        record.corrected(each, background, regions[each.maps.frame], lumen)
        slice_.add_readings(each, regions[each.maps.frame], background)
    return slice_.completed(background)
