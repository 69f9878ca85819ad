"""``uqflow simulate``: one subcommand per case, with the case's parameters as flags."""

from importlib import import_module
from typing import Any

import typer

from uqflow.cli.console import show
from uqflow.cli.flags import ConfigFlag, resolve, with_flags
from uqflow.cli.options import MeasurementOptions
from uqflow.formats.disk.output import check_outputs, replacing
from uqflow.formats.truth import write_truth
from uqflow.simulate.case import Case

command = typer.Typer(
    help="Write a measurement of a known flow, with its answer under /truth.\n\n"
    "Example: uqflow simulate mri-pipe --sampling 0.3 -o scan.h5"
)

_FILES = {"correlation": "images"}


def _add_case(kind: str, name: str, model: type[Case]) -> None:
    @command.command(
        name,
        help=f"{model.__doc__}\n\nExample: uqflow simulate {name} -o {_FILES.get(kind, kind)}.h5",
    )
    @with_flags(model, MeasurementOptions)
    def simulate(config: ConfigFlag = None, **flags: Any) -> None:
        case, options = resolve(flags, config, model, MeasurementOptions)
        output = options.required_output()
        check_outputs([output], [config] if config else [], options.overwrite)
        with replacing(output) as scratch:
            measurement, truth = case.simulate()
            import_module(f"uqflow.formats.{kind}").write_measurement(scratch, measurement)
            write_truth(scratch, truth)
        if not options.quiet:
            show(f"Wrote {output}")


# Each module of uqflow.simulate that has cases, with the kind of measurement that they make.
_MODULES = {
    "mri": "mri",
    "vessels": "mri",
    "ptv": "ptv",
    "abc_flow": "ptv",
    "piv": "piv",
    "images": "correlation",
}

for _module, _kind in _MODULES.items():
    for _name, _model in import_module(f"uqflow.simulate.{_module}").CASES.items():
        _add_case(_kind, _name, _model)
