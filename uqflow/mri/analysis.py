"""The whole of ``mri-ut``: for every frame and slice, reconstruct, propagate and record."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.compute.device import Device, open_device
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result, listed
from uqflow.mri.flow.nominal import solve_nominal
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.own_error import own_error
from uqflow.mri.propagation.points import working_memory
from uqflow.mri.propagation.spread import propagate
from uqflow.mri.results.budget import Reading, measurand, over_frames, readings
from uqflow.mri.results.diagnostics import doubts
from uqflow.mri.results.findings import choices, describe_run, idle_weights, resolved_settings
from uqflow.mri.results.output import Output
from uqflow.mri.results.sweep import sweep
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.measurand import Measurand


def analyse(
    measurement: Measurement,
    settings: MriSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """Velocity maps, and the flow rate and mean velocity of each region, with uncertainties.

    Parameters
    ----------
    measurement : the scan.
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
    settings, runner = settings or MriSettings(), runner or Runner()
    result = result or Result("mri-ut")
    measurement, settings = _completed(measurement, settings, result)
    run = _Run(measurement, settings, open_device(settings.device), runner, result)
    run.check_before_work()
    output = Output(result, measurement, run.outer)
    taken = [
        entry
        for frame, slice_ in runner.rounds("Image", run.images)
        for entry in run.analyse_image(output, {"frame": frame, "slice": slice_})
    ]
    run.name_measurands(taken)
    if settings.sweep:
        sweep(measurement, settings, runner, result, run.outer, run.analyse_image)
    result.settings = resolved_settings(settings, run.chosen)
    for warning in idle_weights(settings, run.chosen):
        result.warn(warning)
    run.report_doubts()
    result.gather_warnings()
    return result


def _completed(
    measurement: Measurement, settings: MriSettings, result: Result
) -> tuple[Measurement, MriSettings]:
    """The scan with the settings that replace its attributes, and the settings that it decides."""
    venc, pixel_size = (
        settings.venc or measurement.venc,
        settings.pixel_size or measurement.pixel_size,
    )
    if venc is None:
        raise InputError(
            "'venc', the velocity at phase π, is missing; give --venc, such as '120 cm/s'."
        )
    measurement = replace(measurement, venc=venc, pixel_size=pixel_size)
    for note in measurement.notes:
        result.warn(note)
    if settings.type_a != "gum" and not settings.steady:
        result.warn("--type-a has no effect without --steady.")
    count, chosen = measurement.components, settings.flow_component
    if chosen is not None and chosen > count:
        raise InputError(f"--flow-component is {chosen}, but the scan has {count} components.")
    if measurement.mask is None:
        result.warn("The file has no 'mask', so there is no flow rate; import it with --mask.")
    elif pixel_size is None:
        result.warn("'pixel_size' is missing, so there is no flow rate; give --pixel-size.")
    elif chosen is None and count > 1:
        result.warn(
            f"The flow rate is that of component {count}, the last. Give --flow-component to "
            "confirm or change which one crosses the mask."
        )
    update = {"venc": venc, "pixel_size": pixel_size, "flow_component": chosen or count}
    return measurement, settings.model_copy(update=update)


@dataclass
class _Run:
    measurement: Measurement
    settings: MriSettings
    device: Device
    runner: Runner
    result: Result
    doubted: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    chosen: list[dict[str, Any]] = field(default_factory=list)

    @property
    def frames(self) -> range:
        return self.settings.frame_range(self.measurement.size("frame"))

    @property
    def images(self) -> list[tuple[int, int]]:
        return list(product(self.frames, range(self.measurement.size("slice"))))

    @property
    def outer(self) -> dict[str, list[Any]]:
        values = {"frame": list(self.frames), "slice": list(range(self.measurement.size("slice")))}
        return {axis: values[axis] for axis in values if axis in self.measurement.axes}

    def check_before_work(self) -> None:
        scan, settings = self.measurement, self.settings
        pixels = scan.size("encoding") * int(np.prod(scan.image_shape, dtype=object))
        stored = 48 * pixels * scan.size("coil") * scan.size("repetition")
        needed = stored + working_memory(pixels, scan.size("coil"), 16)
        self.runner.require_memory(needed, f"k-space of the size {scan.kspace.shape}")
        if settings.steady and len(self.frames) < 2:
            raise InputError("--steady takes the scatter between frames, and there is only one.")
        if settings.sweep and (scan.mask is None or scan.pixel_size is None):
            raise InputError("--sweep plots the flow rate, so it needs a 'mask' and a pixel size.")
        for frame, slice_ in self.images:  # so that a late frame's NaN does not come late
            _, sampled = scan.read(frame, slice_)
            if settings.sweep and not sampled.any(axis=0).all():
                raise InputError("--sweep needs a fully sampled scan; this one is undersampled.")

    def analyse_image(
        self, output: Output, where: dict[str, Any], pattern: Array | None = None
    ) -> list[tuple[Reading, Measurand]]:
        scan, settings, runner = self.measurement, self.settings, self.runner
        solve = partial(solve_nominal, scan, settings, where["frame"], where["slice"], pattern)
        nominal = runner.once("Reconstruction", solve)
        spread = propagate(nominal, settings, self.device, runner)
        error = own_error(nominal, settings, runner)
        output.write_image(where, nominal, spread)
        taken = []
        for reading in readings(nominal, spread, error, output.venc, settings):
            total = measurand(reading, settings)
            output.write_reading(where, reading, total)
            taken.append((replace(reading, draws=None), total))
        for doubt in doubts(scan, nominal, spread, error, settings):
            self.doubted[doubt].append(where)
        self.chosen.append(choices(nominal, spread))
        if len(self.chosen) == 1:
            self.result.findings = describe_run(nominal, spread, output.venc)
        return taken

    def name_measurands(self, taken: list[tuple[Reading, Measurand]]) -> None:
        """A name says only what tells it from the others. Means over frames come first."""
        scan = self.measurement
        several_regions = len({reading.label for reading, _ in taken}) > 1
        series: dict[str, list[tuple[Reading, Measurand]]] = defaultdict(list)
        for reading, total in sorted(taken, key=lambda entry: entry[0].quantity):
            name = reading.quantity
            if name == "mean_velocity" and scan.components > 1:
                name += f"_component_{reading.component + 1}"
            name += f"_region_{reading.label}" if several_regions else ""
            name += f"_slice_{reading.slice}" if scan.size("slice") > 1 else ""
            series[name].append((reading, total))
        if len(self.frames) == 1:
            self.result.measurands = {name: only[0][1] for name, only in series.items()}
            return
        for name, entries in series.items():
            mean = over_frames([reading for reading, _ in entries], self.settings)
            self.result.measurands[name] = measurand(mean, self.settings)
        for name, entries in series.items():
            self.result.measurands |= {f"{name}_frame_{r.frame}": total for r, total in entries}

    def report_doubts(self) -> None:
        """Each once, with the frames or percentages that it concerns unless it is all of them."""
        for doubt, places in self.doubted.items():
            full = [place for place in places if "percent" not in place]
            axis, noun = ("frame", "frame") if full else ("percent", "sweep percentage")
            named = list(dict.fromkeys(place[axis] for place in full or places))
            everywhere = full and len(named) == len(self.frames)
            self.result.warn(doubt if everywhere else f"{doubt} ({listed(noun, named)})")
