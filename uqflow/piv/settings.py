"""The flags and config keys of ``piv-pressure``."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator, model_validator

from uqflow.core.errors import InputError
from uqflow.core.settings import MethodSettings, Settings, comma_separated, si, si_list
from uqflow.core.type_b import TypeB, measured_in
from uqflow.piv.load_settings import LoadSettings

Pressure = Annotated[float, si("Pa")]
Point = Annotated[tuple[float, ...], si_list("m", counted=True)]
Direction = Annotated[str, Field(pattern="^[+-]?[xyz]$")]
Condition = Literal["neumann", "bernoulli"]


def _as_rows(value: Any) -> Any:
    nested = isinstance(value, list | tuple) and any(isinstance(v, list | tuple) for v in value)
    return value if nested else [value]


class GivenSide(Settings):
    """A side whose pressure is known. ``std`` is an error that the whole side shares.

    ``pressure`` is one value, or values at even steps from the side's low end to its high end.
    A face of a volume takes rows of them, one row per step along the first of its two axes.
    """

    pressure: Annotated[
        tuple[Annotated[tuple[float, ...], si_list("Pa")], ...], BeforeValidator(_as_rows)
    ]
    std: Pressure = Field(0.0, ge=0)

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        if len({len(row) for row in self.pressure}) != 1 or not self.pressure[0]:
            raise InputError("the rows of 'pressure' are empty or differ in length; even them.")
        return self


def _parse_side(value: Any) -> Any:
    """Choosing the kind here keeps a table's own error from drowning among the alternatives."""
    if isinstance(value, dict):
        return GivenSide.parse(value)
    if not isinstance(value, GivenSide) and value not in (None, "neumann", "bernoulli"):
        raise InputError(
            f"{value!r} is no condition; write 'neumann', 'bernoulli' or {{pressure = …, std = …}}."
        )
    return value


Side = Annotated[Condition | GivenSide | None, BeforeValidator(_parse_side)]


class Sides(Settings):
    """Conditions of single sides, which beat ``boundary``."""

    x_min: Side = None
    x_max: Side = None
    y_min: Side = None
    y_max: Side = None
    z_min: Side = None
    z_max: Side = None


class Tap(Settings):
    """A point whose pressure is known: one value, or one per frame of the measurement."""

    position: Point
    pressure: Annotated[tuple[float, ...], si_list("Pa")] = Field((0.0,), min_length=1)
    std: Pressure = Field(0.0, ge=0)


class Plane(Settings):
    """A cross-section of the fluid: a point in it, and its normal unless that is along the flow.

    As text it is ``"-22,0,0 mm"``, or with a normal ``"-22,0,0 mm; 1,0,0"``.
    """

    point: Point
    normal: Annotated[tuple[float, ...], comma_separated] | None = None

    @model_validator(mode="after")
    def _check_normal(self) -> Self:
        if self.normal is not None and not any(self.normal):
            raise InputError("a plane's normal is zero; give its direction, such as 1,0,0.")
        return self


def _parse_plane(value: Any) -> Any:
    if isinstance(value, str):
        point, _, normal = value.partition(";")
        value = {"point": point.strip(), "normal": normal.strip() or None}
    elif isinstance(value, list | tuple):
        value = {"point": value}
    return Plane.parse(value) if isinstance(value, dict) else value


class PivTypeB(Settings):
    """Inputs that are known from a calibration. ``magnification`` and ``dt`` are relative."""

    density: Annotated[TypeB | None, measured_in("kg m-3")] = None
    magnification: Annotated[TypeB | None, measured_in("1")] = None
    dt: Annotated[TypeB | None, measured_in("1")] = None
    reference_pressure: Annotated[TypeB | None, measured_in("Pa")] = None


class PivSettings(LoadSettings, MethodSettings):
    """The settings of ``piv-pressure``. Each field is a flag and a config key.

    A physical value is a number in SI, or text with a unit.

    >>> PivSettings(prior="smooth", probe=["3, -2 mm"]).probe
    [(0.003, -0.002)]
    """

    method: Literal["auto", "exact", "mc", "linear"] = Field(
        "auto",
        description="Exact moments, Monte Carlo, or the linear estimate (too low; for comparison). "
        "auto is exact where that applies and is affordable.",
    )
    order: int = Field(
        4,
        description="Order of the differences and of the integration. 2 is the paper's.",
        json_schema_extra={"metavar": "2|4|6"},
    )
    space_order: int | None = Field(
        None,
        description="Order in space. Default: --order if that is given; else 4, or 2 where the "
        "vectors are so close that 4 would only add noise.",
        json_schema_extra={"metavar": "2|4|6"},
    )
    time_order: int | None = Field(
        None,
        description="Order of the time derivative. Default: --order, or 2 where the frames are so "
        "close that a higher one would only add noise.",
        json_schema_extra={"metavar": "2|4|6"},
    )
    samples: int | None = Field(
        None,
        ge=2,
        le=10**7,
        description="Monte Carlo samples. Default: 1000, with a prior 200; fewer on large grids.",
    )
    prior: Literal["none", "smooth", "solenoidal"] = Field(
        "none", description="What is known of the flow: it is smooth, or divergence-free as well."
    )
    prior_length: Annotated[float, si("m")] | None = Field(
        None, gt=0, description="The prior's correlation length. Default: tuned on the data."
    )
    prior_std: Annotated[float, si("m s-1")] | None = Field(
        None, gt=0, description="The prior's standard deviation. Default: tuned on the data."
    )
    keep_sharp: bool = Field(
        True, description="Keep the measured vectors where the prior would smooth a feature away."
    )
    refine: int = Field(
        1, ge=1, le=64, description="Solve on a mesh this many times as fine; needs a prior."
    )
    acceleration: Literal["eulerian", "lagrangian"] = Field(
        "eulerian", description="Differentiate at fixed nodes, or along pseudo-trajectories."
    )
    trajectory_frames: int = Field(
        1, ge=1, le=4, description="Frames that a pseudo-trajectory spans to either side."
    )
    weights: Literal["auto", "equal", "uncertainty"] = Field(
        "auto",
        description="Weights of the least squares. auto weighs by the vectors' uncertainty where "
        "that lowers the error, and at --order 2 never.",
    )
    steady: bool = Field(False, description="Frames are independent: no time derivative.")
    axisymmetric: bool = Field(
        False, description="The plane holds the flow's axis, at y = 0, and w is the swirl."
    )
    sound_speed: Annotated[float, si("m s-1")] | None = Field(
        None,
        gt=0,
        description="Treat the fluid as an isentropic gas. This speed and the density are the "
        "gas's where the pressure reads 0.",
    )
    heat_capacity_ratio: float = Field(1.4, gt=1, le=2, description="γ of that gas.")
    boundary: Condition = Field(
        "neumann", description="Condition on all sides. Single sides are set in the config."
    )
    total_pressure: Pressure = Field(0.0, description="Total pressure on Bernoulli sides.")
    total_pressure_std: Pressure = Field(0.0, ge=0, description="Its standard uncertainty.")
    sides: Sides = Sides()
    tap: Tap | None = None
    probe: list[Point] = Field(
        [],
        description="A point to report the pressure at, in m or as '3,-2 mm'. May be repeated.",
        json_schema_extra={"metavar": "X,Y[,Z]"},
    )
    difference: list[Annotated[tuple[int, int], comma_separated]] = Field(
        [],
        description="Report probe A minus probe B, counted from 1. Default: each minus the first.",
        json_schema_extra={"metavar": "A,B"},
    )
    density: Annotated[float, si("kg m-3")] | None = Field(
        None, gt=0, description="Density of the fluid. Default: the file's."
    )
    kinematic_viscosity: Annotated[float, si("m2 s-1")] | None = Field(
        None, ge=0, description="Kinematic viscosity. Default: the file's."
    )
    window_overlap: Annotated[float, si("1")] | None = Field(
        None, ge=0, le=0.95, description="Overlap of the PIV windows, as 0.75. Default: the file's."
    )
    velocity_std: Annotated[float, si("m s-1")] | None = Field(
        None, ge=0, description="Std of every vector. Default: the file's, or else estimated."
    )
    snapshots: int | None = Field(
        None, ge=2, description="Independent snapshots behind a mean field. Default: the file's."
    )
    eddy_size: Annotated[float, si("m")] | None = Field(
        None,
        gt=0,
        description="Integral length of the fluctuations, for the sampling error of a mean field "
        "with Reynolds stresses. Default: estimated.",
    )
    curl_check: bool = Field(
        True, description="Widen the error bars where the acceleration's curl demands it."
    )
    outlier_test: bool = Field(True, description="Treat outliers as missing vectors.")
    type_b: PivTypeB = PivTypeB()

    # For a result of mri-ut or ptv-uq, or a table of tracks.
    plane: list[Annotated[Plane, BeforeValidator(_parse_plane)]] = Field(
        [],
        description="From a scan or tracks: a cross-section to report the mean pressure of, as "
        "'-22,0,0 mm' (across the flow) or '-22,0,0 mm; 1,0,0'. Counted after the probes.",
        json_schema_extra={"metavar": "POINT[;NORMAL]"},
    )
    dt: Annotated[float, si("s")] | None = Field(
        None, gt=0, description="From a scan or tracks: time between frames. Default: the file's."
    )
    period: Annotated[float, si("s")] | None = Field(
        None, gt=0, description="From a scan: length of its cycle. Default: the file's."
    )
    frame_duration: Annotated[float, si("s")] | None = Field(
        None, ge=0, description="From a scan: the time that each frame averages over, to undo it."
    )
    directions: Annotated[tuple[Direction, ...], comma_separated] | None = Field(
        None,
        description="From a scan: the axis of each component. Default: the file's.",
        json_schema_extra={"metavar": "x,y,z"},
    )
    position_std: Annotated[tuple[PositiveFloat, ...], si_list("m")] | None = Field(
        None,
        description="From tracks: position noise, one or one per axis. Default: the file's, or "
        "else estimated.",
        json_schema_extra={"metavar": "LENGTH"},
    )
    length_unit: str | None = Field(
        None, description="From a table of tracks: the unit of positions that state none."
    )
    columns: Annotated[tuple[str, ...], comma_separated] | None = Field(
        None,
        description="From a table of tracks: its columns in order, from track, frame, time, x, y, "
        "z, x_std, y_std, z_std and std, each perhaps with a unit as x[mm]; - skips one.",
        json_schema_extra={"metavar": "track,frame,x,y,z"},
    )

    @field_validator("probe", "plane", "difference", mode="before")
    @classmethod
    def _allow_one(cls, value: Any) -> Any:
        """One item may be given without the brackets round it."""
        bare = isinstance(value, list | tuple) and any(isinstance(v, int | float) for v in value)
        return [value] if bare or isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        for name in ("order", "space_order", "time_order"):
            if (order := getattr(self, name)) not in (None, 2, 4, 6):
                raise InputError(f"--{name.replace('_', '-')} is {order}; give 2, 4 or 6.")
        if self.axisymmetric and self.prior == "solenoidal":
            raise InputError(
                "an axisymmetric flow is not divergence-free within its plane; use --prior smooth."
            )
        for name in ("refine", "prior_length", "prior_std"):
            if (
                self.prior == "none"
                and getattr(self, name) != type(self).model_fields[name].default
            ):
                raise InputError(
                    f"--{name.replace('_', '-')} needs a prior; add --prior smooth or solenoidal."
                )
        if self.acceleration == "lagrangian" and self.steady:
            raise InputError(
                "--acceleration lagrangian follows the flow from frame to frame, but --steady "
                "says that the frames are independent; drop one of the two."
            )
        if self.acceleration == "lagrangian" and self.method == "exact":
            raise InputError(
                "--method exact holds for the Eulerian acceleration only; use --method mc."
            )
        if self.position_std is not None and len(self.position_std) not in (1, 3):
            raise InputError("--position-std takes one length, or three: for x, y and z.")
        gauges = len(self.probe) + len(self.plane)
        for first, second in self.difference:
            if first == second or not {first, second} <= set(range(1, gauges + 1)):
                raise InputError(
                    f"--difference {first},{second} does not name two of the {gauges} "
                    "probes; they count from 1."
                )
        return self

    def conditions(self, ndim: int) -> dict[str, Condition | GivenSide]:
        """The condition of each side, in the order x_min, x_max, y_min, …"""
        names = list(Sides.model_fields)[: 2 * ndim]
        return {name: getattr(self.sides, name) or self.boundary for name in names}

    def is_relative(self, ndim: int) -> bool:
        """Whether the pressure is relative to its mean, for no tap or side sets its level."""
        return self.tap is None and set(self.conditions(ndim).values()) == {"neumann"}

    def tap_pressure(self, frame: int) -> float:
        """In Pa; 0 without a tap."""
        values = self.tap.pressure if self.tap else (0.0,)
        return values[frame if len(values) > 1 else 0]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The probes of each pressure difference, counted from 1."""
        return self.difference or [(other, 1) for other in range(2, len(self.probe) + 1)]
