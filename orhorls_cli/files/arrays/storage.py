"""How much of an HDF5 dataset is really there: its chunks, its virtual sources and its compression filters."""

import functools
import math
from typing import Any

import h5py
import numpy as np

from ... import limits
from ...arrays import Mask
from ...errors import InputError
from .links import open_quietly, places
from .stored import Index

SMALL = 1 << 23
"""Numbers in an array that is too small for its declared shape to do harm."""
_DEEPEST = 8
Box = tuple[Any, Any]
"""The first corner, and the one past the last."""


def _check_filters(dataset: Any, name: str) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401 (importing it registers its filters)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{name} is compressed with the filter {code} "
                f"({label.decode(errors='replace')[:40] or 'unnamed'}), which "
                "is not installed. Set HDF5_PLUGIN_PATH to its plug-in, or save it with gzip."
            )


def _source(dataset: Any, mapping: Any, name: str) -> Any:
    path = next((place for place in places(mapping.file_name, dataset) if place.is_file()), None)
    if path is None:
        raise InputError(
            f"{name} is a virtual dataset, and its source {mapping.file_name} is absent. Put it beside this file."
        )
    file = dataset.file if mapping.file_name == "." else open_quietly(path)[0]
    if not isinstance(found := file.get(mapping.dset_name), h5py.Dataset):
        raise InputError(f"{name} is a virtual dataset, and its source {path} has no dataset {mapping.dset_name}.")
    return found


def _bounds(space: Any, shape: tuple[int, ...]) -> Box:
    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        start, stride, count, block = (np.array(part, dtype=float) for part in space.get_regular_hyperslab())
        return start.astype(int), np.minimum(start + stride * (count - 1) + block, shape).astype(int)
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return np.zeros(len(shape), dtype=int), np.array(shape)
    low, high = space.get_select_bounds()
    return np.array(low), np.array(high) + 1


class Storage:
    """Checks a dataset when it is made. HDF5 itself reads what is absent as zeros, and says nothing."""

    def __init__(self, dataset: Any, name: str, depth: int = 0) -> None:
        limits.require(f"{name}: numbers in one HDF5 chunk", math.prod(dataset.chunks or ()), limits.CELLS)
        limits.require(f"{name}: virtual datasets within each other", depth, _DEEPEST)
        _check_filters(dataset, name)
        self._dataset, self._name, self._depth = dataset, name, depth
        for file_name, *_ in dataset.external or ():
            if not any(place.is_file() for place in places(file_name, dataset)):
                raise InputError(f"{name} is stored in {file_name}, which is absent. Put it beside this file.")
        self._boxes = self._virtual_boxes() if dataset.is_virtual else self._written_boxes()
        """The parts that were written, or None for all."""

    def _virtual_boxes(self) -> list[Box] | None:
        dataset, boxes = self._dataset, []
        for mapping in dataset.virtual_sources():
            low, high = _bounds(mapping.vspace, dataset.shape)
            if "%b" not in mapping.file_name + mapping.dset_name:  # with a pattern, the sources set the length
                source = _source(dataset, mapping, self._name)
                inner = Storage(source, self._name, self._depth + 1)
                start, stop = _bounds(mapping.src_space, source.shape)
                if inner._boxes is not None and np.array_equal(stop - start, high - low):
                    boxes += [
                        (np.maximum(a, start) - start + low, np.minimum(b, stop) - start + low) for a, b in inner._boxes
                    ]
                    continue
            boxes.append((low, high))
        return boxes

    def _written_boxes(self) -> list[Box] | None:
        dataset = self._dataset
        if not dataset.chunks:
            return None if dataset.external or dataset.id.get_storage_size() else []
        if dataset.id.get_num_chunks() >= math.prod(-(-np.array(dataset.shape) // dataset.chunks)):
            return None
        corners: list[Any] = []
        dataset.id.chunk_iter(lambda chunk: corners.append(np.array(chunk.chunk_offset)))
        return [(corner, np.minimum(corner + dataset.chunks, dataset.shape)) for corner in corners]

    @functools.cached_property
    def _corners(self) -> Any:
        return np.array(self._boxes, dtype=np.int64).reshape(-1, 2, self._dataset.ndim)

    @functools.cached_property
    def _end(self) -> Any:
        """The shape up to the last entry that was written. A writer that stops early leaves fill in its last chunk."""
        dataset, end = self._dataset, self._corners[:, 1].max(axis=0, initial=0)
        for axis in np.flatnonzero((end < dataset.shape) & (end > 0)) if dataset.chunks else ():
            index = [slice(stop) for stop in end]
            index[axis] = slice(start := (end[axis] - 1) // dataset.chunks[axis] * dataset.chunks[axis], end[axis])
            if math.prod(part.stop - (part.start or 0) for part in index) <= SMALL:
                tail = np.moveaxis(dataset[tuple(index)] != np.array(dataset.fillvalue, dataset.dtype), axis, 0)
                end[axis] = start + np.flatnonzero(tail.reshape(len(tail), -1).any(axis=1)).max(initial=-1) + 1
        return end

    def extent(self) -> tuple[int, ...]:
        """The shape that is worth reading: a large dataset's unwritten end is not."""
        dataset = self._dataset
        if self._boxes is None or dataset.size <= SMALL:
            return dataset.shape
        written = sum(math.prod(np.maximum(high - low, 0).tolist()) for low, high in self._boxes)
        if not written or math.prod(end := self._end.tolist()) > max(2 * written, SMALL):
            raise InputError(
                f"{self._name} declares the shape {dataset.shape}, but most of it was never written. "
                f"The limit for such a dataset is {SMALL:,} numbers: resize it to the rows that it has."
            )
        return tuple(end)

    def holes(self, index: Index, raw: Any) -> Mask | None:
        if self._boxes is None:
            return None
        start, holes = np.array([part.start or 0 for part in index]), np.ones(raw.shape[: len(index)], dtype=bool)
        corners = np.clip(np.minimum(self._corners, self._end) - start, 0, holes.shape)
        for low, high in corners[(corners[:, 1] > corners[:, 0]).all(axis=1)]:
            holes[tuple(map(slice, low, high))] = False
        return holes
