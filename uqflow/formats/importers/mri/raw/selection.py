"""Pick a raw file's image readouts, and give their counters one meaning."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri.raw.readouts import (
    CALIBRATION,
    COUNTERS,
    IMAGE,
    NOISE,
    OTHER,
    Lines,
    occurrences,
    places,
)
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes


def image_readouts(lines: Lines, settings: MriImport, notes: Notes) -> Array:
    """The image's readouts of one echo, as rows of `READOUT`.

    Their counter ``set`` holds the velocity encoding, wherever the file kept it. Their ``centre``
    counts along rising kx, as it will after reversed readouts are turned round.
    """
    roles = lines.readouts["role"]
    readouts = lines.readouts[roles == IMAGE]
    if not len(readouts):
        cure = "give it to --noise beside the scan" if NOISE in roles else "check the file"
        raise InputError(f"it holds no image lines; {cure}.")
    counts = np.bincount(roles, minlength=OTHER + 1)
    notes.facts["Readouts"] = (
        f"{len(readouts)} of the image ({np.count_nonzero(readouts['reversed'])} reversed), "
        + f"{counts[CALIBRATION]} of calibration, " * bool(counts[CALIBRATION])
        + f"{counts[NOISE]} of noise, {counts[OTHER]} left out"
    )
    readouts["centre"] = turned_centres(readouts, lines.vendor)
    _move_encodings_to_set(readouts, settings.encoding_counter, notes)
    readouts = _one_echo(readouts, settings.echo, notes)
    if len(np.unique(readouts["coils"])) > 1 or len(np.unique(readouts["dwell"])) > 1:
        raise InputError("its lines differ in coils or dwell time; export one scan at a time.")
    kept = readouts["samples"].astype(int) - readouts["skip_first"] - readouts["skip_last"]
    if kept.min() < 2 or not readouts["coils"][0]:
        raise InputError("some of its image lines hold no samples; export it again.")
    if 0 < np.count_nonzero(readouts["reversed"]) < len(readouts):
        notes.warn(
            "Readouts run in both directions. They were turned round, but a phase difference "
            "between the two directions is not corrected."
        )
    return readouts


def turned_centres(readouts: Array, vendor: str) -> Array:
    """The index of each readout's sample at k = 0, once reversed readouts are turned round.

    MRD defines ``center_sample`` as an index c into the n samples as stored, which turns into
    n − 1 − c. Some writers state n − c or the turned index instead. The reading is taken that makes
    a reversed readout cover the same stretch of k-space as a forward one. Where none does, MRD's
    is taken, or for Siemens n − c, which keeps the centre of a symmetric echo at n / 2.
    """
    stated, count = readouts["centre"].astype(int), readouts["samples"].astype(int)
    is_reversed = readouts["reversed"] & (stated > 0) & (stated < count)
    forward = (count * 2**16 + stated)[~readouts["reversed"]]
    turned = count - stated - (vendor != "siemens")
    for reading in (stated, count - stated, count - 1 - stated):
        turned = np.where(np.isin(count * 2**16 + reading, forward), reading, turned)
    return np.where(is_reversed, turned, stated)


def _move_encodings_to_set(readouts: Array, counter: str | None, notes: Notes) -> None:
    """Renumber ``set`` in place, from the counter that ``--encoding-counter`` names."""
    if counter in (None, "set"):
        if counter is None and not np.ptp(readouts["set"]):
            _suggest_counters(readouts, notes)
        return
    name = "echo" if counter == "contrast" else counter
    if counter == "order":
        encodings = occurrences(places(readouts))
    else:
        encodings = readouts[name].copy()
        readouts[name] = 0
    if not np.ptp(encodings) or np.ptp(readouts["set"]):
        varying = ", ".join(_spelled(n) for n in COUNTERS[2:] if np.ptp(readouts[n])) or "none"
        problem = "the counter 'set' varies too" if np.ptp(encodings) else "it does not vary"
        raise InputError(
            f"--encoding-counter {counter} cannot number the encodings, since {problem}. The "
            f"other counters that vary are: {varying}."
        )
    readouts["set"] = encodings
    source = "the order of lines with the same counters" if counter == "order" else f"'{counter}'"
    notes.facts["Encodings"] = f"{len(np.unique(encodings))}, from {source}"


def _spelled(counter: str) -> str:
    return "contrast" if counter == "echo" else counter


def _suggest_counters(readouts: Array, notes: Notes) -> None:
    """A flow scan has two encodings or more. If 'set' shows one, name where the others may be."""
    explained = ("slice", "segment", *["phase"] * bool(readouts["since_trigger"].any()))
    suspects = [
        _spelled(name)
        for name in COUNTERS[2:]
        if 2 <= len(np.unique(readouts[name])) <= 7 and name not in explained
    ]
    if occurrences(places(readouts)).any():
        suspects.append("order")
    if suspects:
        flags = " or ".join(f"--encoding-counter {name}" for name in suspects)
        notes.warn(
            "The counter 'set' shows one encoding, so no reference phase is subtracted. If the "
            f"velocity encodings are stored in another way, import with {flags}."
        )


def _one_echo(readouts: Array, echo: int | None, notes: Notes) -> Array:
    echoes = np.unique(readouts["echo"])
    if echo is None and len(echoes) > 1:
        notes.warn(f"The scan has {len(echoes)} echoes and the first was taken; see --echo.")
    if (echo or 0) >= len(echoes):
        raise InputError(f"--echo {echo} is not among its {len(echoes)}; they count from 0.")
    return np.asarray(readouts[readouts["echo"] == echoes[echo or 0]])
