"""The docs and the help say what is so. ``make validate`` also runs their examples."""

import os
import re
import subprocess
import sys

import pytest
import typer

from tests.conftest import ROOT
from tests.docs_examples import PAGES, commands, listings
from uqflow.cli.app import COMMANDS, build_app, run
from uqflow.cli.help import MOST_NEEDED

APP = typer.main.get_command(build_app(COMMANDS))


def all_commands(group=APP, path=()):
    for name, command in getattr(group, "commands", {}).items():
        yield (*path, name), command
        yield from all_commands(command, (*path, name))


def assert_parses(arguments):
    command = APP
    while hasattr(command, "commands"):
        command, arguments = command.commands[arguments[0]], arguments[1:]
    command.make_context("uqflow", list(arguments))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_commands_parse_and_its_links_lead_somewhere(page):
    for language, text in listings(page):
        for arguments in commands(text) if language == "sh" else ():
            assert_parses(arguments)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", dict(all_commands()), ids=" ".join)
def test_each_help_has_an_example_that_parses(path):
    _, found, example = dict(all_commands())[path].help.partition("Example:")
    assert found
    assert_parses(commands(" ".join(example.split("\n\n")[0].split()))[0])


def test_help_lists_the_most_needed_flags_first(capsys):
    assert run(["piv-pressure", "--help"]) == 0
    text = capsys.readouterr().out.partition("Most often needed")[2]
    order = ["--output", "--density", "Further settings", "--samples", "Running", "--workers"]
    places = [text.index(word) for word in order]
    assert places == sorted(places)


def test_each_flag_that_a_help_puts_first_exists():
    commands = {path[-1]: command for path, command in all_commands()}
    for name, flags in MOST_NEEDED.items():
        assert set(flags.split()) <= {parameter.name for parameter in commands[name].params}, name


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("piv-p", "piv-pressure"),
        ("mri-ut --sigma", "--sigma-points"),
        ("mri-ut --recon f", "fixed-point"),
    ],
)
def test_shell_completion(typed, offered):
    words = {"COMP_WORDS": f"uqflow {typed}", "COMP_CWORD": str(len(typed.split()))}
    environment = os.environ | words | {"_UQFLOW_COMPLETE": "complete_bash"}
    done = subprocess.run(
        [sys.executable, "-m", "uqflow"], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == [offered]
