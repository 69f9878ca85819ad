"""Each MyPTV camera's images, region of interest and mask, from the step ``segmentation``.

MyPTV segments one camera at a time, so a parameter file describes only the last one. The others'
folders and masks are found by putting their names in the place of that camera's.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from uqflow.core.errors import InputError
from uqflow.formats.importers.arrays.image_series import images_in
from uqflow.formats.importers.arrays.images import ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv.frames import find_images
from uqflow.formats.importers.ptv.records import beside
from uqflow.formats.importers.ptv.source import View

Step = Mapping[str, Any]


def items(value: Any) -> list[str]:
    """A parameter's entries, whether it is a YAML list or text with commas. None has none."""
    return [] if value in (None, "None") else re.findall(r"[^\s,;'\[\]]+", str(value))


def views(
    folder: Path,
    matching: Step,
    segmentations: Sequence[Step],
    images: Path | None,
    notes: Notes,
) -> list[View]:
    """A view without calibration for each camera of the step ``matching``.

    ``segmentations`` are that step in each parameter file of the ``folder``, the chosen file's
    first. ``images`` is the flag, which overrules their image folders.
    """
    names, blobs = items(matching["camera_names"]), items(matching.get("blob_files"))
    steps: dict[str, Step] = {}
    for step in segmentations:
        if (owner := _camera_of(step, names, blobs)) is not None:
            steps.setdefault(owner, step)
        elif step is segmentations[0] and (items(step.get("ROI")) or _mask_name(step)):
            notes.warn(
                "MyPTV's segmentation has a ROI or mask but names no camera of the matching, so "
                "it was not applied. Give each camera's mask with --masks."
            )
    found = []
    for name in names:
        stated = None if images else _images(folder, name, steps)
        view = View(name, stated or find_images(images or folder, name))
        for owner, step in sorted(steps.items(), key=lambda item: item[0] != name):
            mask = renamed(_mask_name(step), owner, name)
            if mask and (owner == name or beside(folder, mask).is_file()):
                view.masks.append(ImageFile(beside(folder, mask)).read() == 0)
                notes.facts[f"Mask of {name}"] = f"{mask}, ignored where it is black"
                break
        if region := items(steps.get(name, {}).get("ROI")):
            if len(region) != 4 or not all(entry.isdecimal() for entry in region):
                raise InputError("the segmentation's ROI is not four whole numbers; correct it.")
            left, right, top, bottom = map(int, region)
            view.region = slice(top, bottom + 1), slice(left, right + 1)
            notes.facts[f"ROI of {name}"] = f"columns {left} to {right}, rows {top} to {bottom}"
        found.append(view)
    return found


def _camera_of(step: Step, names: list[str], blobs: list[str]) -> str | None:
    """The camera whose blob file the step writes, or else the one that its folder is named for."""
    saved = Path(str(step.get("save_name"))).name
    if len(blobs) == len(names) and saved in (written := [Path(blob).name for blob in blobs]):
        return names[written.index(saved)]
    place = str(step.get("images_folder"))
    named = [name for name in names if re.search(rf"{re.escape(name)}(?!\d)", place, re.I)]
    return max(named, key=len, default=None)


def _mask_name(step: Step) -> str:
    """The mask's file. The parameter is 1.0 if there is none."""
    mask = step.get("mask")
    return mask if isinstance(mask, str) and re.search(r"\.[A-Za-z]+$", mask) else ""


def renamed(path: str, owner: str, name: str) -> str:
    """One camera's path as another's would be: with its name or, failing that, its number in the
    place of the ``owner``'s. Empty if the path holds neither.
    """
    if owner == name:
        return path
    pairs = [(re.escape(owner), name)]
    if (old := re.findall(r"\d+", owner)) and (new := re.findall(r"\d+", name)):
        pairs.append((rf"(?<![1-9]){old[-1]}", new[-1]))
    for pattern, replacement in pairs:
        if places := list(re.finditer(rf"{pattern}(?!\d)", path, re.IGNORECASE)):
            return path[: places[-1].start()] + replacement + path[places[-1].end() :]
    return ""


def _images(folder: Path, name: str, steps: Mapping[str, Step]) -> list[Path]:
    """The camera's frames where ``images_folder`` puts them. Empty if they are not there."""
    for owner, step in sorted(steps.items(), key=lambda item: item[0] != name):
        place = renamed(str(step.get("images_folder") or ""), owner, name)
        if place and (found := beside(folder, place)).is_dir():
            suffix = str(step.get("image_extension") or "").lower()
            if step.get("raw_format") is True:
                raise InputError(
                    f"{found} holds raw camera files ({suffix}); convert them to 16-bit TIFF, and "
                    "name their folder with --images."
                )
            if files := [file for file in images_in(found) if file.name.lower().endswith(suffix)]:
                return files
    return []
