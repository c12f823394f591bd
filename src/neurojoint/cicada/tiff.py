"""A multi-page TIFF as frames that are read a few at a time."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from neurojoint.cicada.streaming import BLOCK_BYTES
from neurojoint.errors import InputError

_ONE_CHANNEL = "Save one channel of one plane as a stack of grey frames."


class TiffMovie:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading():
            self._file = tifffile.TiffFile(path)
            try:
                self._inspect()
            except BaseException:
                self.close()
                raise

    def _inspect(self) -> None:
        pages = self._file.pages
        first = pages.first
        if len(first.shape) != 2 or first.dtype is None:
            raise InputError(
                self.path, f"its frames have shape {first.shape}, not rows x columns", _ONE_CHANNEL
            )
        self.shape: tuple[int, int] = (first.shape[0], first.shape[1])
        self.dtype = np.dtype(first.dtype)
        stacked = [length for length in self._declared_axes() if length > 1]
        if len(stacked) > 1:
            cause = f"it interleaves several channels or planes ({' x '.join(map(str, stacked))} images)"
            raise InputError(self.path, cause, _ONE_CHANNEL)
        declared = math.prod(stacked)
        self.n_frames = max(len(pages), declared)
        # Over 4 GB, ImageJ describes the first frame only, and the others follow it in the file.
        self._one_block = len(pages) == 1 and declared > 1 and first.is_contiguous
        if self._one_block:
            end = first.dataoffsets[0] + declared * first.nbytes
        else:
            last = pages[-1]
            end = last.dataoffsets[-1] + last.databytecounts[-1]
        cut_short = not self._one_block and (declared > len(pages) or self._has_broken_link())
        if cut_short or end > self._file.filehandle.size:
            raise EOFError("it ends before its last frame")

    def _declared_axes(self) -> list[int]:
        """The lengths of the axes along which the file's own description says that frames are stacked."""
        if imagej := self._file.imagej_metadata:
            axes = [imagej.get(axis, 1) for axis in ("frames", "slices", "channels")]
            return axes if math.prod(axes) > 1 else [imagej.get("images", 1)]
        if self._file.is_ome:
            return list(self._file.series[0].shape[:-2])
        if self._file.is_scanimage:
            saved = (self._file.scanimage_metadata or {}).get("FrameData", {}).get("SI.hChannels.channelSave")
            if np.size(saved) > 1:
                raise InputError(self.path, f"it interleaves {np.size(saved)} channels", _ONE_CHANNEL)
        description = self._file.pages.first.shaped_description or ""
        shape = json.loads(description)["shape"] if description.startswith("{") else []
        return [length for length in shape if length > 1][: -sum(length > 1 for length in self.shape) or None]

    def _has_broken_link(self) -> bool:
        handle, link = self._file.filehandle, self._file.pages.next_page_offset
        if link is None:
            return False
        handle.seek(link)
        return handle.read(self._file.tiff.offsetsize) != bytes(self._file.tiff.offsetsize)

    def read(self, first: int, stop: int) -> np.ndarray:
        frames = np.empty((stop - first, *self.shape), self.dtype)
        with self._reading():
            if self._one_block:
                page, handle = self._file.pages.first, self._file.filehandle
                handle.seek(page.dataoffsets[0] + first * page.nbytes)
                stored = self.dtype.newbyteorder(self._file.byteorder)
                return handle.read_array(stored, frames.size).reshape(frames.shape)
            for index in range(first, stop):
                frame = self._file.pages[index].asarray()
                if (frame.shape, frame.dtype) != (self.shape, self.dtype):
                    raise InputError(
                        self.path, f"frame {index} differs from the first in size or type", _ONE_CHANNEL
                    )
                frames[index - first] = frame
        return frames

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each block's first frame and its frames; small enough to be worked on as float64."""
        step = max(1, BLOCK_BYTES // (8 * math.prod(self.shape)))
        for first in range(0, self.n_frames, step):
            yield first, self.read(first, min(first + step, self.n_frames))

    def close(self) -> None:
        self._file.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # tifffile and its codecs report damage with many types
            remedy = "Copy it again from its source."
            if "imagecodecs" in str(error):
                remedy = "Install the package imagecodecs, or save it uncompressed."
            raise InputError(self.path, f"cannot be read as a TIFF movie ({error})", remedy) from error
