"""The JSON file beside a NIfTI file, as dcm2niix, dicm2nii and ORMIR-MIDS write it."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.units import to_si_list
from uqflow.formats.disk.limits import MAX_SETTINGS_BYTES
from uqflow.formats.importers.mri.images.directions import from_siemens_label
from uqflow.formats.importers.mri.images.flow_images import Scale
from uqflow.formats.importers.mri.images.image_type import kind_from_words
from uqflow.formats.importers.notes import Notes
from uqflow.formats.text.decoding import read_text

_PHASE_UNITS = {"rad": np.pi, "deg": 180.0}
_FASTEST_VENC = 10.0
"""In m/s. A bare number below this is not in cm/s, where a specification says m/s."""


class Sidecar:
    """A sidecar's entries by name, in any letter case. Without a file it has none."""

    def __init__(self, image: Path) -> None:
        self.path = image.with_name(image.name[: image.name.lower().rindex(".nii")] + ".json")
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

    @property
    def image_type(self) -> set[str]:
        words = self.get("ImageType") or ()
        return {
            str(w).upper() for w in (words if isinstance(words, list) else str(words).split("\\"))
        }

    @property
    def is_magnitude(self) -> bool | None:
        kind = kind_from_words(self.image_type | {self.text("ComplexImageComponent").upper()})
        if kind == "other":
            raise InputError(
                f"{self.path} describes neither a magnitude nor a phase; leave it out."
            )
        return None if kind is None else kind != "phase"

    @property
    def times(self) -> list[float]:
        """The trigger times in s."""
        names = ("TriggerTime", "TriggerTimes", "CardiacTriggerDelayTimes", "TriggerDelayTime")
        return [time / 1e3 for time in self.numbers(*names)]

    @property
    def siemens_label(self) -> Any:
        """The venc and direction in the sequence's name, or None."""
        return from_siemens_label(self.text("SequenceName", "PulseSequenceName"))

    def vencs(self, notes: Notes) -> list[float]:
        """In m/s: one, one per component, or none."""
        names = ("Venc", "VelocityEncoding", "VelocityEncodingMaximumValue")
        if isinstance(stated := self.get(*names), str) and stated.strip()[-1:].isalpha():
            return to_si_list(stated, "m s-1")
        numbers = [abs(number) for number in self.numbers(*names) if number]
        if not numbers:
            return [self.siemens_label[0]] if self.siemens_label else []
        is_slow = max(numbers) < _FASTEST_VENC
        if self.get(*names[:2]) is not None and not (is_slow and self.get("FourthDimension")):
            notes.warn(
                f"The sidecar's venc, {max(numbers):g}, has no unit, and was taken to be in "
                f"{'m/s' if is_slow else 'cm/s'}; --venc settles it."
            )
        in_metres = is_slow and self.get(*names[:2]) is not None
        return numbers if in_metres else [number / 100 for number in numbers]

    @property
    def scale(self) -> Scale | None:
        """What a phase image's values stand for, if the sidecar tells."""
        unit = self.text("Units").lower()
        if unit in _PHASE_UNITS:
            return Scale.of_phase(-_PHASE_UNITS[unit], _PHASE_UNITS[unit])
        if unit in ("m/s", "cm/s", "mm/s"):
            return Scale.of_velocity(unit)
        if self.get("FifthDimension") == "VelocityEncodingDirection":
            return Scale.of_velocity("m/s")
        if (lowest := self.number("PhilipsRescaleIntercept") or 0) < 0:
            # dcm2niix may have divided the displayed values by both of Philips' slopes.
            if self.number("UsePhilipsFloatNotDisplayScaling"):
                lowest /= (self.number("PhilipsRescaleSlope") or 1) * (
                    self.number("PhilipsScaleSlope") or 1
                )
            return Scale.of_phase(lowest, -lowest)
        is_siemens = "siemens" in self.text("Manufacturer").lower() or self.siemens_label
        return Scale.of_phase(-4096, 4096) if is_siemens and "P" in self.image_type else None
