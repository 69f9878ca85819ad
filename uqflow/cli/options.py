"""Options that several commands share. None of them changes a number."""

from pathlib import Path

from pydantic import Field

from uqflow.core.errors import InputError
from uqflow.core.settings import Settings


class OutputOptions(Settings):
    overwrite: bool = Field(False, description="Replace an existing output.")
    quiet: bool = Field(False, description="Print only warnings and errors.")


class PageOptions(OutputOptions):
    no_report: bool = Field(False, description="Skip the HTML report.")


class MeasurementOptions(OutputOptions):
    output: Path | None = Field(None, description="The measurement file to write.")

    def required_output(self) -> Path:
        if self.output is None:
            raise InputError("Name the measurement file to write, as in -o measurement.h5.")
        return self.output
