"""Flags and config keys are one definition."""

from typing import Any

import pytest
import typer
from typer.testing import CliRunner

from uqflow.cli.flags import resolve, with_flags
from uqflow.cli.method import RunOptions
from uqflow.piv import PivSettings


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
