"""Reads camera images and masks. Grey levels are the counts as stored, never rescaled."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_IMAGE_PIXELS, check_size
from uqflow.formats.importers.arrays import packed_pixels, phantom, photron
from uqflow.formats.importers.parsing import parsing

MOVIES = (".cine", ".mraw")
SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".pgm", ".jpg", ".jpeg", *MOVIES, *photron.HEADERS)
_EVENNESS = 0.1
"""A camera's time stamps may lie this share of a step off an even series."""
# Named, so that Pillow tries none of its other decoders; some of them start programs.
_FORMATS = ("TIFF", "PNG", "BMP", "PPM", "JPEG")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# TIFF's codes of compression. The latter are fax, LZW, JPEG, PackBits, LZMA and Zstandard.
_PLAIN_OR_DEFLATED, _PILLOW_DECODES = (1, 8, 32946), (2, 3, 4, 5, 6, 7, 32773, 34925, 50000)
# Damage is told once, as an error of ours.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class ImageFile:
    """One image file, which may hold several pages (frames) if it is a TIFF or a movie.

    The file is open only while a page is read, so a recording of thousands of files needs one
    handle.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._offsets: list[int] = []
        self._movie: phantom.Cine | photron.Mraw | None = None
        with self._reading():
            with path.open("rb") as file:
                self._start = file.read(4)
            if path.suffix.lower() in (".mraw", *photron.HEADERS):
                self._movie = photron.Mraw(path)
            elif self._start == phantom.MARK:
                self._movie = phantom.Cine(path)
            elif self._start in _TIFF_MARKS:
                self._offsets = _tiff_pages(path)

    def __len__(self) -> int:
        return len(self._movie) if self._movie else max(1, len(self._offsets))

    @property
    def times(self) -> Array | None:
        """Of a movie's frames, in seconds. None if the file states none."""
        return self._movie.times if self._movie and len(self) > 1 else None

    @property
    def frame_interval(self) -> float | None:
        """The time between frames in seconds, if the file states times and they are even."""
        if (times := self.times) is None:
            return None
        step = float(times[-1] - times[0]) / (len(times) - 1)
        return step if np.abs(np.diff(times) - step).max() < _EVENNESS * step else None

    def read(self, page: int = 0, labels: bool = False) -> Array:
        """One page as ``(row, col)``. A colour image gives the mean of its channels.

        With ``labels``, a palette image gives its indices, which number the regions of a mask.
        """
        with self._reading():
            values = self._read_tiff(page) if self._offsets else None
            if self._movie:
                values = self._movie.read(page)
            elif packed_pixels.is_netpbm(self._start):
                check_size("The file", [self.path.stat().st_size], 1)
                values = packed_pixels.read_netpbm(self.path.read_bytes())
            if values is None:
                values = self._read_with_pillow(page, labels)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if values.dtype == bool:
            return values.astype(np.uint8)
        if values.ndim == 2:
            return values
        if values.ndim != 3 or not 0 < values.shape[-1] <= 4:
            raise InputError(f"{self.path} holds no grey or colour picture; check the file.")
        colours = values[..., : 3 if values.shape[-1] >= 3 else 1]  # without alpha
        with np.errstate(all="ignore"):
            return np.asarray(colours.mean(axis=-1), np.float32)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        is_movie = self.path.suffix.lower() in MOVIES
        kind = "a camera's image sequence" if is_movie else "a TIFF, PNG or BMP image"
        with parsing(self.path, kind), warnings.catch_warnings(action="ignore"):
            try:
                yield
            except Image.DecompressionBombError:
                raise packed_pixels.too_large() from None

    def _read_tiff(self, page: int) -> Array | None:
        """The page's counts, or None to leave it to Pillow, which needs no extra package for
        palettes, LZW and JPEG.
        """
        with tifffile.TiffFile(self.path) as file:
            # Straight to the page: walking there from the first would be quadratic in a long file.
            file.filehandle.seek(self._offsets[page])
            image: Any = tifffile.TiffPage(file, index=page)
            if (
                image.size > 4 * MAX_IMAGE_PIXELS
                or image.imagewidth * image.imagelength > MAX_IMAGE_PIXELS
            ):
                raise packed_pixels.too_large()
            ends = np.add(image.dataoffsets, image.databytecounts)
            if ends.max() > file.filehandle.size:
                raise EOFError(f"page {page + 1} runs past the end")
            is_packed = 8 < image.bitspersample < 16 and image.axes == "YX" and not image.is_tiled
            decodable = _PLAIN_OR_DEFLATED + (
                () if is_packed and file.byteorder == ">" else _PILLOW_DECODES
            )
            if image.compression not in decodable:
                raise _unsupported(image)
            if image.compression in _PILLOW_DECODES or image.predictor > 2:
                return None
            if is_packed:
                values = packed_pixels.read_packed_tiff(file, image)
            elif image.photometric == tifffile.PHOTOMETRIC.PALETTE or image.bitspersample < 8:
                return None
            elif image.bitspersample % 8:
                raise _unsupported(image)
            else:
                values = image.asarray(maxworkers=1)
        if image.photometric == tifffile.PHOTOMETRIC.MINISWHITE and values.dtype.kind == "u":
            values = 2**image.bitspersample - 1 - values
        return np.moveaxis(values, 0, -1) if image.axes == "SYX" else np.asarray(values)

    def _read_with_pillow(self, page: int, labels: bool) -> Array:
        with Image.open(self.path, formats=_FORMATS) as image:
            image.seek(page)
            if image.width * image.height > MAX_IMAGE_PIXELS:
                raise packed_pixels.too_large()
            if image.mode != "P" or labels:
                return np.asarray(image)
            colours = np.asarray(image.convert("RGB"))
            palette = np.reshape(image.getpalette() or [], (-1, 3))
            return colours[..., 0] if (palette == palette[:, :1]).all() else colours


def _tiff_pages(path: Path) -> list[int]:
    """The byte offset of each full-size page. Thumbnails are left out."""
    with tifffile.TiffFile(path) as file:
        pages: Any = file.pages
        offsets = [page.offset for page in pages if not page.is_reduced]
        # tifffile only logs a broken chain of pages, and the later frames would be lost silently.
        file.filehandle.seek(pages.next_page_offset)
        if not offsets or any(file.filehandle.read(file.tiff.offsetsize)):
            raise EOFError(f"it ends after page {len(offsets)}")
        declared = (file.imagej_metadata or {}).get("images", 1) if file.is_imagej else 1
        if declared > len(offsets):
            raise InputError(
                f"it declares {declared} images but lists {len(offsets)}, as ImageJ's stacks above "
                "4 GB do; save it as an image sequence or as BigTIFF."
            )
    return offsets


def _unsupported(page: Any) -> InputError:
    compression = getattr(page.compression, "name", page.compression)
    return InputError(
        f"it is a TIFF of {page.bitspersample} bits with the compression {compression}, which is "
        "not read; save it with 8 or 16 bits, plain or with LZW or deflate."
    )
