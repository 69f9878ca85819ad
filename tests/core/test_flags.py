"""Flags and config keys are one definition."""

from typing import Any

import pytest
import typer
from typer.testing import CliRunner

from uqflow.cli.flags import resolve, with_flags
from uqflow.cli.method import RunOptions
from uqflow.cli.options import MeasurementOptions
from uqflow.cli.report import ReportOptions
from uqflow.piv import PivSettings
from uqflow.simulate.piv import LambOseenCase


def resolved(tmp_path, config, arguments, *models):
    (tmp_path / "c.toml").write_text(config)
    app, found = typer.Typer(), []

    @app.command()
    @with_flags(*models)
    def command(**flags: Any) -> None:
        found.extend(resolve(flags, tmp_path / "c.toml", *models))

    outcome = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return found


@pytest.mark.parametrize("flags", [[], ["--no-steady", "--report"]])
def test_a_flag_turns_off_what_the_config_turns_on(tmp_path, flags):
    config = "steady = true\nno_report = true"
    settings, options = resolved(tmp_path, config, flags, PivSettings, RunOptions)
    assert settings.steady == options.no_report == (not flags)


@pytest.mark.parametrize("flag", ["--overlap", "--window-overlap"])
def test_a_simulation_takes_its_output_and_both_names_of_the_overlap(tmp_path, flag):
    config = 'overlap = 0.25\noutput = "m.h5"\noverwrite = true'
    case, options = resolved(tmp_path, config, [flag, "0.5"], LambOseenCase, MeasurementOptions)
    assert (case.window_overlap, options.output.name, options.overwrite) == (0.5, "m.h5", True)


def test_a_report_takes_its_export_from_a_config(tmp_path):
    assert resolved(tmp_path, 'export = "vtk"', [], ReportOptions)[0].export == ["vtk"]
