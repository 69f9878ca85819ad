"""A command's ``--help``, with its flags in groups and those that most users need first."""

from typing import Any

from typer.core import TyperCommand

MOST_NEEDED = {
    "mri-ut": "venc pixel_size directions seed_point circle plane background_order period recon",
    "ptv-uq": "recon track_fit bins self_calibration",
    "piv-uq": "windows overlap background",
    "piv-pressure": "density kinematic_viscosity probe steady boundary prior velocity_std order",
    "derive": "density kinematic_viscosity probe period meter_angle",
    "mri": "mask venc pixel_size directions axes variable picture",
    "ptv": "dt length_unit",
    "piv": "dt density kinematic_viscosity length_unit velocity_unit pixel_size window_overlap "
    "pulse_separation pairing",
    "calibrate": "degree measurand",
    "compare": "measurand consensus",
    "validate": "truth",
}
_FIRST = "output config frames"
_RUNNING = "workers cluster device no_checkpoint overwrite quiet no_report help"


class GroupedHelp(TyperCommand):
    """Lists a command's flags under three headings. A flag in no list is a further setting."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows: dict[str, dict[str, tuple[str, str]]] = {"argument": {}, "option": {}}
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                rows[parameter.param_type_name][parameter.name or ""] = row
        flags = rows["option"]
        first, running = (
            [flags.pop(name) for name in names.split() if name in flags]
            for names in (f"{_FIRST} {MOST_NEEDED.get(self.name or '', '')}", _RUNNING)
        )
        for title, group in (
            ("Arguments", list(rows["argument"].values())),
            ("Most often needed", first),
            ("Further settings", list(flags.values())),
            ("Running and output", running),
        ):
            if group:
                with formatter.section(title):
                    formatter.write_dl(group)
