"""Keep a patient's name and ID out of messages.

No header text is copied into a measurement. But file names, folder names and series descriptions
help a user to find the right images, and scanners often build them from the name or the ID.
"""

import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

IDENTIFYING = ("PatientName", "PatientID", "OtherPatientIDs", "PatientBirthDate", "AccessionNumber")
"""DICOM's keywords, which NIfTI sidecars use too."""


def _plain(text: str) -> str:
    """In lower case and without accents, as a name may be spelled in a file's name."""
    letters = unicodedata.normalize("NFKD", text.lower())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@dataclass
class Identifiers:
    """The words of the names and IDs that have been seen in headers."""

    words: set[str] = field(default_factory=set)

    def add(self, value: object) -> None:
        text = str(value or "").lower()
        spelled_out = text.translate(str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ß": "ss"}))
        for spelling in (text, spelled_out):
            self.words.update(re.findall(r"[^\W_]{2,}", _plain(spelling)))

    def screened(self, text: str) -> str:
        """The text, or nothing if it holds any of the words."""
        plain = _plain(text)
        return "" if any(word in plain for word in self.words) else text

    def label(self, path: Path, number: int) -> str:
        """How to speak of a file, the ``number``-th by name. Its folder is never shown."""
        return self.screened(path.name) or f"file {number} (counted in the order of their names)"
