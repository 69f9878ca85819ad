"""The commands and Python examples that the docs show."""

import re
import shlex

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def listings(page):
    """``(language, text)`` of each fenced block, in order."""
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)


def commands(text):
    """The arguments of each ``uqflow`` command in shell text."""
    lines = re.split(r"\n|&&", text.replace("\\\n", ""))
    words = [shlex.split(line, comments=True) for line in lines if "uqflow " in line]
    return [line[1:] for line in words if line and line[0].endswith("uqflow")]
