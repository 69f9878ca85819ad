"""``python -m tests.benchmarks [WORD…]`` runs the benchmarks whose names hold one of the words."""

import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from tests.benchmarks.harness import Unavailable


def benchmarks():
    for path in sorted(Path(__file__).parent.glob("bench_*.py")):
        for name, function in vars(import_module(f"tests.benchmarks.{path.stem}")).items():
            if name.startswith("bench_"):
                yield f"{path.stem}.{name}".replace("bench_", ""), function


def verdict(figure):
    if figure.at_least is not None:
        return (
            f"aim ≥ {figure.at_least:g}: {'met' if figure.value >= figure.at_least else 'MISSED'}"
        )
    if figure.at_most is not None:
        return f"aim ≤ {figure.at_most:g}: {'met' if figure.value <= figure.at_most else 'MISSED'}"
    return ""


def run_one(wanted):
    function = dict(benchmarks())[wanted]
    with tempfile.TemporaryDirectory() as folder:
        try:
            for figure in function(Path(folder)):
                value = f"{figure.value:.3g} {figure.unit}"
                print(f"  {figure.name:<66} {value:>10}  {verdict(figure)}  {figure.note}")
        except Unavailable as reason:
            print(f"  skipped: {reason}")


if sys.argv[1:2] == ["--one"]:
    run_one(sys.argv[2])
else:
    failed = False
    for name, _ in benchmarks():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            print(name, flush=True)
            # A process each: a child's peak memory counts its parent's size at the fork.
            command = [sys.executable, "-u", "-m", "tests.benchmarks", "--one", name]
            failed |= subprocess.run(command, check=False).returncode != 0
    sys.exit(failed)
