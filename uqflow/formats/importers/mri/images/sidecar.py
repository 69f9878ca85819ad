"""The JSON file beside a NIfTI file, as dcm2niix, dicm2nii and ORMIR-MIDS write it."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.units import to_si_list
from uqflow.formats.disk.limits import MAX_SETTINGS_BYTES
from uqflow.formats.importers.mri.images import philips
from uqflow.formats.importers.mri.images.directions import Direction, from_siemens_label
from uqflow.formats.importers.mri.images.flow_images import Scale
from uqflow.formats.importers.mri.images.image_type import Kind, kind_from_words
from uqflow.formats.importers.mri.images.nifti_files import Nifti
from uqflow.formats.importers.notes import Notes
from uqflow.formats.text.decoding import read_text

_PHASE_UNITS = {"rad": np.pi, "deg": 180.0}
_FASTEST_VENC = 10.0
"""In m/s. A bare number below this is not in cm/s, where a specification says m/s."""


def sidecar_path(image: Path) -> Path:
    return image.with_name(image.name[: image.name.lower().rindex(".nii")] + ".json")


class Sidecar:
    """A sidecar's entries by name, in any letter case. Without a file it has none."""

    def __init__(self, image: Path) -> None:
        self.path = sidecar_path(image)
        self._entries: dict[str, Any] = {}
        if self.path.is_file():
            text = read_text(self.path, MAX_SETTINGS_BYTES)
            try:
                self._entries = {name.lower(): value for name, value in json.loads(text).items()}
            except (ValueError, AttributeError, RecursionError) as error:
                line = f", line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
                raise InputError(
                    f"{self.path}{line}: this is not a JSON object; repair or remove it."
                ) from None

    def get(self, *names: str) -> Any:
        values = (self._entries.get(name.lower()) for name in names)
        return next((value for value in values if value is not None), None)

    def text(self, *names: str) -> str:
        return str(self.get(*names) or "").strip()

    def numbers(self, *names: str) -> list[float]:
        value = self.get(*names)
        with suppress(ValueError, TypeError):
            numbers = np.ravel(np.array([] if value is None else value, float))
            if np.isfinite(numbers).all():
                return list(numbers.tolist())
        raise InputError(f"{self.path}: '{names[0]}' must hold numbers; correct it.")

    def number(self, *names: str) -> float | None:
        return next(iter(self.numbers(*names)), None)

    def is_by(self, vendor: str) -> bool:
        return self.text("Manufacturer").lower().startswith(vendor)

    @property
    def series(self) -> int | None:
        number = self.number("SeriesNumber")
        return None if number is None else int(number)

    @property
    def image_type(self) -> set[str]:
        """Siemens' XA software has its own words in ``ImageTypeText``."""
        types = map(self.get, ("ImageType", "ImageTypeText", "ComplexImageComponent"))
        lists = (words if isinstance(words, list) else str(words).split("\\") for words in types)
        return {str(word).upper() for words in lists for word in words}

    @property
    def kind(self) -> Kind | None:
        return kind_from_words(self.image_type)

    @property
    def is_mixed(self) -> bool:
        """Whether dcm2niix wrote magnitudes and phases into this one file, as its name says."""
        return self.path.stem.endswith("_phMag")

    @property
    def times(self) -> list[float]:
        """The trigger times in s."""
        names = ("TriggerTime", "TriggerTimes", "CardiacTriggerDelayTimes", "TriggerDelayTime")
        return [time / 1e3 for time in self.numbers(*names)]

    @property
    def _siemens_label(self) -> tuple[float, Direction] | None:
        """The venc and direction in the sequence's name."""
        return from_siemens_label(self.text("SequenceName", "PulseSequenceName"))

    @property
    def direction(self) -> Direction | None:
        return self._siemens_label[1] if self._siemens_label else None

    def _philips_intercept(self, file: Nifti) -> float:
        """The lowest value as the scanner displays it; 0 for another vendor."""
        stated = self.number("PhilipsRescaleIntercept")
        return file.intercept * self.is_by("philips") if stated is None else stated

    def vencs(self, file: Nifti, notes: Notes) -> list[float]:
        """Of the sidecar's ``file``, in m/s: one, one per component, or none."""
        names = ("Venc", "VelocityEncoding", "VelocityEncodingMaximumValue")
        if isinstance(stated := self.get(*names), str) and stated.strip()[-1:].isalpha():
            return to_si_list(stated, "m s-1")
        numbers = [abs(number) for number in self.numbers(*names) if number]
        if not numbers:
            return self._implied_venc(file, notes)
        is_slow = max(numbers) < _FASTEST_VENC
        if self.get(*names[:2]) is not None and not (is_slow and self.get("FourthDimension")):
            notes.warn(
                f"The sidecar's venc, {max(numbers):g}, has no unit, and was taken to be in "
                f"{'m/s' if is_slow else 'cm/s'}; --venc settles it."
            )
        in_metres = is_slow and self.get(*names[:2]) is not None
        return numbers if in_metres else [number / 100 for number in numbers]

    def _implied_venc(self, file: Nifti, notes: Notes) -> list[float]:
        if self._siemens_label:
            return [self._siemens_label[0]]
        venc = philips.venc_from_intercept(self._philips_intercept(file))
        if venc and not self.image_type & {"VELOCITY MAP", "PCA"}:
            notes.warn(
                f"The phase image's lowest value was taken for −venc, {100 * venc:g} cm/s, as in "
                "Philips' velocity maps; --venc settles it."
            )
        return [venc] if venc else []

    def scale(self, file: Nifti) -> Scale | None:
        """What the values of the sidecar's phase ``file`` stand for, if it tells."""
        unit = self.text("Units").lower()
        if unit in _PHASE_UNITS:
            return Scale.of_phase(-_PHASE_UNITS[unit], _PHASE_UNITS[unit])
        if unit in ("m/s", "cm/s", "mm/s"):
            return Scale.of_velocity(unit)
        if self.get("FifthDimension") == "VelocityEncodingDirection":
            return Scale.of_velocity("m/s")
        if (lowest := self._philips_intercept(file)) < 0:
            if self.number("PhilipsRescaleSlope") == 0:
                raise InputError(f"{self.path}: the Rescale Slope is 0; export the scan again.")
            # dcm2niix may have divided the displayed values by both of Philips' slopes.
            if self.number("UsePhilipsFloatNotDisplayScaling"):
                lowest /= (self.number("PhilipsRescaleSlope") or 1) * (
                    self.number("PhilipsScaleSlope") or 1
                )
            return Scale.of_phase(lowest, -lowest)
        if self.is_by("ge") and self.kind != "phase":  # a velocity map, unlike GE's phase images
            return Scale.of_velocity("mm/s")
        is_siemens = self.is_by("siemens") or self._siemens_label
        return Scale.of_phase(-4096, 4096) if is_siemens and "P" in self.image_type else None
