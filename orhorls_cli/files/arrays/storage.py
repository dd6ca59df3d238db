"""This module checks that an HDF5 dataset can be read, and finds which of its entries were ever written.

HDF5 silently gives the fill value, usually 0, for a chunk that was never written and for the part of a virtual dataset
that nothing maps to. Such entries must be read as gaps instead.
"""

import functools
import math
from typing import Any

import h5py
import numpy as np

from ... import limits
from ...arrays import Mask
from ...errors import InputError
from .links import open_without_lock, search_paths
from .stored import Slices

_SMALL_DATASET = 1 << 23
"""A dataset that declares at most this many numbers is cheap to read in full, however little of it was written."""
_MAX_VIRTUAL_DEPTH = 8
"""Virtual datasets may be nested at most this deep, which also stops one that refers to itself."""
_MAX_LABEL_LENGTH = 40
"""An error message shows at most this many characters of a compression filter's name."""

Box = tuple[Any, Any]
"""A rectangular region of a dataset, as two integer arrays (axes,): its start, and its exclusive stop, on each axis."""


def _check_filters(dataset: Any, name: str) -> None:
    """Load the compression filters that a dataset needs, or raise `InputError`, in which `name` names the dataset."""
    creation_properties = dataset.id.get_create_plist()
    for position in range(creation_properties.get_nfilters()):
        code, _, _, label = creation_properties.get_filter(position)
        if not h5py.h5z.filter_avail(code):
            # Importing hdf5plugin registers its filters. It is imported only on need, to keep the start-up quick.
            import hdf5plugin  # noqa: F401
        if not h5py.h5z.filter_avail(code):
            filter_name = label.decode(errors="replace")[:_MAX_LABEL_LENGTH] if label else "unnamed"
            raise InputError(
                f"{name} is compressed with the filter {code} ({filter_name}), which "
                "is not installed. Set HDF5_PLUGIN_PATH to its plug-in, or save it with gzip."
            )


def _open_virtual_source(dataset: Any, mapping: Any, name: str) -> Any:
    """Return the source dataset of one `mapping` of a virtual `dataset`, or raise `InputError` if it is absent.

    `name` names the virtual dataset in that error.
    """
    existing_paths = (path for path in search_paths(mapping.file_name, dataset) if path.is_file())
    path = next(existing_paths, None)
    if path is None:
        raise InputError(
            f"{name} is a virtual dataset, and its source {mapping.file_name} is absent. Put it beside this file."
        )
    if mapping.file_name == ".":
        file = dataset.file
    else:
        file, _ = open_without_lock(path)
    source = file.get(mapping.dset_name)
    if not isinstance(source, h5py.Dataset):
        raise InputError(f"{name} is a virtual dataset, and its source {path} has no dataset {mapping.dset_name}.")
    return source


def _bounding_box(space: Any, shape: tuple[int, ...]) -> Box:
    """Return the smallest box around the entries that an HDF5 dataspace selects from a dataset of this `shape`."""
    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        # Floats are used because an unlimited selection has the largest 64-bit integer as its count or block.
        start, stride, count, block = (np.array(entry, dtype=float) for entry in space.get_regular_hyperslab())
        stop = np.minimum(start + stride * (count - 1) + block, shape)
        return start.astype(int), stop.astype(int)
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return np.zeros(len(shape), dtype=int), np.array(shape)
    first, last = space.get_select_bounds()
    return np.array(first), np.array(last) + 1


class DatasetStorage:
    """Records which regions of one HDF5 dataset hold data that were really written."""

    def __init__(self, dataset: Any, name: str, depth: int = 0) -> None:
        """Examine the h5py `dataset`, and raise `InputError` if a filter or a file that it needs is missing.

        `name` names the dataset in errors. `depth` counts the virtual datasets through which this one was reached.
        """
        limits.require(f"{name}: numbers in one HDF5 chunk", math.prod(dataset.chunks or ()), limits.CELLS)
        limits.require(f"{name}: virtual datasets within each other", depth, _MAX_VIRTUAL_DEPTH)
        _check_filters(dataset, name)
        self._dataset = dataset
        self._name = name
        self._depth = depth
        for file_name, *_ in dataset.external or ():
            if not any(path.is_file() for path in search_paths(file_name, dataset)):
                raise InputError(f"{name} is stored in {file_name}, which is absent. Put it beside this file.")
        self._written_boxes = self._mapped_boxes() if dataset.is_virtual else self._allocated_boxes()
        """The regions of the dataset that were written, or None if all of it was."""

    def _mapped_boxes(self) -> list[Box]:
        """Return the regions of a virtual dataset that its sources fill with written data."""
        boxes = []
        for mapping in self._dataset.virtual_sources():
            boxes += self._boxes_of_mapping(mapping)
        return boxes

    def _boxes_of_mapping(self, mapping: Any) -> list[Box]:
        """Return the regions of a virtual dataset that one of its mappings fills with written data.

        A source's own unwritten regions are left out only if the mapping copies a box to a box of the same shape.
        """
        target_start, target_stop = _bounding_box(mapping.vspace, self._dataset.shape)
        whole_target = [(target_start, target_stop)]
        if "%b" in mapping.file_name + mapping.dset_name:
            # The name is a pattern for numbered sources, and HDF5 sets the dataset's length by those that exist.
            return whole_target

        source = _open_virtual_source(self._dataset, mapping, self._name)
        source_boxes = DatasetStorage(source, self._name, self._depth + 1)._written_boxes
        source_start, source_stop = _bounding_box(mapping.src_space, source.shape)
        if source_boxes is None or not np.array_equal(source_stop - source_start, target_stop - target_start):
            return whole_target
        shift = target_start - source_start
        return [
            (np.maximum(start, source_start) + shift, np.minimum(stop, source_stop) + shift)
            for start, stop in source_boxes
        ]

    def _allocated_boxes(self) -> list[Box] | None:
        """Return the region of each chunk that an ordinary dataset has on disk, or None if none is missing."""
        dataset = self._dataset
        if not dataset.chunks:
            is_allocated = bool(dataset.external) or dataset.id.get_storage_size() > 0
            return None if is_allocated else []
        chunks_per_axis = -(-np.array(dataset.shape) // dataset.chunks)  # This division rounds up.
        if dataset.id.get_num_chunks() >= math.prod(chunks_per_axis):
            return None
        starts: list[Any] = []
        dataset.id.chunk_iter(lambda chunk: starts.append(np.array(chunk.chunk_offset)))
        return [(start, np.minimum(start + dataset.chunks, dataset.shape)) for start in starts]

    @functools.cached_property
    def _box_array(self) -> Any:
        """The written regions as one integer array (regions, 2, axes), with each region's start and then its stop."""
        return np.array(self._written_boxes, dtype=np.int64).reshape(-1, 2, self._dataset.ndim)

    @functools.cached_property
    def _written_shape(self) -> Any:
        """The shape of the dataset up to its last written entry, as an integer array (axes,).

        A writer that stops early leaves the fill value in the rest of its last chunk. That rest is cut off too, if the
        last layer of chunks is small enough to inspect.
        """
        dataset = self._dataset
        shape = self._box_array[:, 1].max(axis=0, initial=0)
        if not dataset.chunks:
            return shape
        ends_early = (shape < dataset.shape) & (shape > 0)
        for axis in np.flatnonzero(ends_early):
            last_chunk_start = (shape[axis] - 1) // dataset.chunks[axis] * dataset.chunks[axis]
            index = [slice(0, stop) for stop in shape]
            index[axis] = slice(last_chunk_start, shape[axis])
            if math.prod(span.stop - span.start for span in index) > _SMALL_DATASET:
                continue
            is_data = dataset[tuple(index)] != np.array(dataset.fillvalue, dataset.dtype)
            is_data = np.moveaxis(is_data, axis, 0)
            has_data = is_data.reshape(len(is_data), -1).any(axis=1)
            last_with_data = np.flatnonzero(has_data).max(initial=-1)
            shape[axis] = last_chunk_start + last_with_data + 1
        return shape

    def extent(self) -> tuple[int, ...]:
        """Return the shape to read: the declared shape, less the unwritten end if the dataset is large.

        `InputError` is raised for a large dataset with nothing written, or if the shape is still large and less than
        half written. Otherwise a tiny file could make a run read billions of missing values. Large means more than
        `_SMALL_DATASET` numbers.
        """
        dataset = self._dataset
        if self._written_boxes is None or dataset.size <= _SMALL_DATASET:
            return dataset.shape
        n_written = 0
        for start, stop in self._written_boxes:
            n_written += math.prod(np.maximum(stop - start, 0).tolist())
        if n_written > 0:
            shape = tuple(self._written_shape.tolist())
            if math.prod(shape) <= max(2 * n_written, _SMALL_DATASET):
                return shape
        raise InputError(
            f"{self._name} declares the shape {dataset.shape}, but most of it was never written. "
            f"The limit for such a dataset is {_SMALL_DATASET:,} numbers: resize it to the rows that it has."
        )

    def unwritten(self, index: Slices, raw: Any) -> Mask | None:
        """Return a mask of the entries of `raw = dataset[index]` that were never written.

        The result is None if the whole dataset was written.
        """
        if self._written_boxes is None:
            return None
        origin = np.array([span.start or 0 for span in index])
        is_unwritten = np.ones(raw.shape[: len(index)], dtype=bool)
        boxes = np.minimum(self._box_array, self._written_shape)
        boxes_in_raw = np.clip(boxes - origin, 0, is_unwritten.shape)
        overlaps_raw = (boxes_in_raw[:, 1] > boxes_in_raw[:, 0]).all(axis=1)
        for start, stop in boxes_in_raw[overlaps_raw]:
            region = tuple(map(slice, start, stop))
            is_unwritten[region] = False
        return is_unwritten
