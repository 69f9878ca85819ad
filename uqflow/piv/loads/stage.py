"""Adding the loads, the wake survey and the surface to a finished result."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result, listed
from uqflow.fields.grid import Floats
from uqflow.fields.outline import Outline
from uqflow.piv.loads.averages import MeanFlow, long_run_mean
from uqflow.piv.loads.balance import load_names
from uqflow.piv.loads.body_loads import complete_loads
from uqflow.piv.loads.coefficients import (
    Reference,
    along_the_stream,
    flow_angle,
    stated_speed,
)
from uqflow.piv.loads.frame_loads import FrameLoad, LoadWork
from uqflow.piv.loads.free_stream import FreeStream, find_free_stream
from uqflow.piv.loads.mask_flux import check_forces
from uqflow.piv.loads.output import Output
from uqflow.piv.loads.surface import SurfaceWork, stations
from uqflow.piv.loads.view import View
from uqflow.piv.loads.wake import BALANCE, wake_drag
from uqflow.piv.loads.windows import NoContour
from uqflow.piv.pressure.series import Series
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.uncertain import Uncertain, field_budget

_UNEVEN = "a total pressure that varies across the approaching stream"
_BYTES_PER_SAMPLE = 100  # for each node
_SPEEDS_AGREE = 0.03  # to this share; blockage in a wind tunnel is about as large


def add_loads(result: Result, series: Series, frames: range, runner: Runner) -> None:
    """Add to the ``result`` of these ``frames`` of ``series`` what the settings and bodies allow.

    Each body gets its load, and with a reference speed or length its lift and drag. A true wall
    gets its pressure and Cp. Blocks run in this process, since they read the open result.
    """
    stage = _Stage(View(result, series, frames), replace(runner, cluster=None))
    settings, engines = series.settings, result.measurands
    check_forces(stage.view)
    result.measurands = {}
    if settings.loads and not settings.axisymmetric:
        stage.add_body_loads()
        stage.add_wake()
    if (wall := settings.wall) is not None:
        stage.add_surface(wall)
    # Coefficients were asked for by name, so they lead.
    ours = dict(
        sorted(
            result.measurands.items(),
            key=lambda item: ("coefficient" not in item[0], "mean" not in item[0]),
        )
    )
    result.measurands = ours | engines if stage.wants_lift else engines | ours


class _Stage:
    def __init__(self, view: View, runner: Runner) -> None:
        self.view, self._runner, self._result = view, runner, view.result
        settings = self._settings = view.settings
        self.wants_lift = bool(
            settings.reference_speed or settings.reference_length or settings.flow_angle is not None
        )
        self._flow, self._reference = MeanFlow(view), Reference.of(settings, view.grid.ndim)
        self._output = Output(view)
        self._memory = _BYTES_PER_SAMPLE * view.samples * view.grid.size
        self._units = ("N m-1", "N") if view.grid.ndim == 2 else ("N", "N m")

    @cached_property
    def _centroids(self) -> Floats:
        """``(body, axis)`` in metres, in the quoted frame."""
        view, wall = self.view, self._settings.wall
        labels = view.bodies(view.frames[self._output.quoted])
        centroids = [view.points[:, labels == n + 1].mean(axis=1) for n in range(labels.max())]
        if wall is not None and (inside := labels[wall.holds(view.grid)]).any():
            centroids[np.bincount(inside[inside > 0]).argmax() - 1] = wall.centroid
        return np.reshape(centroids, (-1, view.grid.ndim))

    @cached_property
    def _stream(self) -> FreeStream | None:
        wall, stated = self._settings.wall, self._settings.reference_speed
        centres = wall.centroid[None] if wall and not len(self._centroids) else self._centroids
        stream = find_free_stream(self._flow, centres)
        if stream is None or not stream.exists:
            return stream
        speed, angle = stream.speed, flow_angle(self._settings, stream)
        assert angle is not None
        self._result.findings |= {
            "free_stream_speed": float(speed.value),
            "free_stream_angle": float(np.degrees(angle.value)),
        }
        if stated and abs(stated - speed.value) > _SPEEDS_AGREE * stated + 3 * speed.std:
            self._result.warn(
                f"The undisturbed flow has a speed of {speed.value:.3g} m/s, but --reference-speed "
                f"is {stated:.3g} m/s. Check it, and the tunnel's blockage."
            )
        return stream

    def add_body_loads(self) -> None:
        view, centres = self.view, self._centroids
        if not len(centres) or not view.series.survey.bodies:
            return
        if given := self._settings.moment_centre:
            if len(given) != view.grid.ndim:
                raise InputError(f"--moment-centre needs {view.grid.ndim} coordinates.")
            centres = np.tile(given, (len(centres), 1))
        outcomes = list(
            self._runner.map("Loads", LoadWork(view, centres), len(view.frames), self._memory)
        )
        for body, each in enumerate(zip(*outcomes, strict=True)):
            causes = defaultdict(list)
            for frame, outcome in zip(view.frames, each, strict=True):
                if isinstance(outcome, str):
                    causes[outcome].append(frame)
            found = [outcome if isinstance(outcome, FrameLoad) else None for outcome in each]
            try:
                if any(found):
                    self._write_loads(
                        body + 1, centres[body], *complete_loads(view, body + 1, found)
                    )
            except NoContour as cause:
                causes = defaultdict(list, {str(cause): list(view.frames)})
            self._explain(body + 1, causes)

    def _explain(self, number: int, causes: dict[str, list[int]]) -> None:
        for cause, frames in causes.items():
            when = f" in {listed('frame', frames)}" * (len(frames) < len(self.view.frames))
            self._result.findings.setdefault("no_load", {})[f"body {number}{when}"] = cause
            # A mask at the field's edge is mostly a wall, of which nobody expects a load.
            if self.wants_lift or "reaches" not in cause:
                self._result.warn(
                    f"Body {number} has no load{when}: {cause}. The momentum balance needs a "
                    "closed contour of vectors round it."
                )

    def _write_loads(
        self, number: int, centre: Floats, loads: list[Uncertain | None], mean: Uncertain | None
    ) -> None:
        names, ndim = load_names(self.view.grid.ndim), self.view.grid.ndim
        for k, name in enumerate(names):
            about = {"about": centre.tolist()} if k >= ndim else {}
            each = [load and load[k] for load in loads]
            self._output.load(
                f"load_{number}_{name}", self._units[k >= ndim], each, mean and mean[k], about
            )
        if not self.wants_lift:
            return
        if (angle := flow_angle(self._settings, self._stream)) is None:
            self._result.warn(
                "No free stream shows in the field, so there is no lift or drag; give --flow-angle."
            )
            return
        if self._reference is None:
            self._result.warn(
                "Coefficients need both --reference-speed and --reference-length.", "note"
            )
        turned = [load and along_the_stream(load, angle) for load in (*loads, mean)]
        suffix = f"_body_{number}" * (number > 1)
        for k, name in enumerate(("lift", "drag", "moment")):
            *each, average = [load and load[k] for load in turned]
            about = {"about": centre.tolist()} if name == "moment" else {}
            if name != "moment":
                self._output.load(name + suffix, self._units[0], each, average, {})
            if reference := self._reference:
                *each, average = [
                    load and reference.coefficient(load, k == 2) for load in (*each, average)
                ]
                self._output.load(f"{name}_coefficient{suffix}", "1", each, average, about)

    def add_wake(self) -> None:
        """The wake's drag. It stands for the drag itself if it is the only or the surer figure."""
        view, result, speed = self.view, self._result, stated_speed(self._settings)
        if speed is None or view.grid.ndim != 2:
            return
        if (survey := wake_drag(self._flow, float(speed.value))) is None:
            if not len(self._centroids):
                result.warn(
                    "No body is masked and no mean wake shows both its edges, so there is no drag."
                )
            return
        drag, slope, sections = survey
        value, of_speed = drag.value, (effect.scaled(slope) for effect in speed.effects)
        drag = drag.including(*of_speed, *view.scale_effects(value, 1))
        prefix = "mean_" * (len(view.frames) > 1)
        details = {"method": "wake survey", "sections": sections}
        balance = result.measurands.get(f"{prefix}drag") if len(self._centroids) == 1 else None
        if balance is not None:
            # The balance assumes less, so what the two disagree by is put down to the wake.
            gap, variance = balance.value - value, balance.std**2 + drag.std**2
            drag = drag.including(Effect.of(BALANCE, [np.sqrt(excess_variance(gap, variance))]))
            if gap**2 > 9 * variance:
                result.warn(
                    f"The wake gives a drag of {value:.3g} N/m, and the momentum balance "
                    f"{balance.value:.3g} N/m. The flow may be three-dimensional, or the stream "
                    "uneven. The wake's budget has a line for the difference."
                )
        found = {"drag": self._output.measurand(drag, "N m-1", details, True)}
        if self._reference:
            found["drag_coefficient"] = self._output.measurand(
                self._reference.coefficient(drag), "1", details, True
            )
        is_surer = len(self._centroids) < 2 and (balance is None or found["drag"].std < balance.std)
        for name, measurand in found.items():
            measurand = replace(measurand, not_covered=(*measurand.not_covered, _UNEVEN))
            result.measurands[f"wake_{name}"] = measurand
            for each in {prefix, "mean_" if self._output.is_mean else prefix} if is_surer else ():
                result.measurands[each + name] = measurand
        if is_surer:
            result.findings["drag_from"] = "the wake survey"

    def add_surface(self, wall: Outline) -> None:
        view, result, stream = self.view, self._result, self._stream
        inside = wall.holds(view.grid)
        if any(
            np.mean(view.is_masked(frame)[inside]) < 0.95 for frame in view.frames if inside.any()
        ):
            result.warn("The mask moves away from the given wall, so there is no surface pressure.")
            return
        speed = stated_speed(self._settings) or (stream.speed if stream and stream.exists else None)
        work, frames = SurfaceWork(view, wall, stream, speed), []
        for n, each in enumerate(self._runner.map("Surface", work, len(view.frames), self._memory)):
            frames.append(each if each is None or n == self._output.quoted else _lean(each))
        if not (found := [each for each in frames if each is not None]):
            result.warn("No vector lies within six steps of the given wall, so it has no pressure.")
            return
        s = stations(wall, view)
        result.put("surface/s", Label(("s",), "m", "arc length, counter-clockwise"), s)
        result.put("surface/position", Label(("s", "axis"), "m", "x, y of the wall"), wall.at(s))
        quoted = frames[self._output.quoted] or found[0]
        mean = quoted if self._output.is_mean else long_run_mean(found, self._settings.steady)
        for k, (name, unit, text) in enumerate(
            (("pressure", "Pa", "pressure on the wall"), ("cp", "1", "pressure coefficient"))
        ):
            if not np.isfinite(quoted.value[k]).any():
                result.warn(
                    "No free stream shows in the field, so there is no Cp; give "
                    "--reference-speed and --free-stream-pressure."
                )
                continue
            self._output.field(
                f"surface/{name}",
                Label(("s",), unit, text),
                [each and each[k] for each in frames],
                len(frames) > 1,
            )
            if mean is not None:
                self._output.field(
                    f"surface/mean_{name}", Label(("s",), unit, f"mean {text}"), [mean[k]], False
                )
        shown = mean or quoted
        budget = field_budget((e.source, np.nansum(e.variance[0])) for e in shown.effects)
        result.findings["surface_budget"] = budget["field_budget"]


def _lean(frame: Uncertain) -> Uncertain:
    """With the realisations of known offsets only. Those of one frame stand for the others'."""
    effects = (e if len(e.errors) == 1 else e.without_realisations() for e in frame.effects)
    return Uncertain(frame.value, tuple(effects))
