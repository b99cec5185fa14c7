"""What the user has added to a store: variables, attributes and files. A rebuild keeps them all."""

import json
import os
import re
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Integers
from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import RunError, is_present
from popdesign.pipeline.store.arrays import documents
from popdesign.pipeline.store.arrays.documents import ROOT, Document, Documents
from popdesign.pipeline.store.arrays.metadata import DAMAGE, EARLIER, SPARE, Metadata
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.arrays.writing import ChunkWriter
from popdesign.pipeline.store.journal import LOGS
from popdesign.pipeline.store.layout import JOURNAL, Layout, new_names
from popdesign.pipeline.store.leases.files import copy_permissions, sync, sync_folders
from popdesign.pipeline.store.leases.lease import Lease
from popdesign.pipeline.store.partitions import chunks_in, shape_of, whole

_RECORDS = {SPARE, EARLIER, *(f"{JOURNAL}/{name}.log" for name in LOGS)}
_CHUNK = r"c([/.]\d+)*"
_DRAFT = r"\.[0-9a-f]{32}\.partial"  # of a chunk, which zarr left if format 1's driver was killed

# A path in the store and its mode; and for a file, its size and time.
_Stamp = tuple[str, int, tuple[int, int] | None]


class Additions:
    """All of an old store that the new one, whose documents are `ours`, has no place for.

    Raises:
        InputError: If any of it has a name that the new store needs.
    """

    def __init__(self, old: Reader, ours: Documents, layout: Layout) -> None:
        self._old, self._ours, metadata = old, ours, old.metadata
        self._renamed = new_names(old.attributes["axes"], old.attributes["kind"])
        # By its old path, the new path of each array or group that is written anew.
        self._moved = {n: self._path(n) for n in metadata.ours if self._path(n) in ours}
        self._theirs, self._stamps, self._new = Documents(), set[_Stamp](), Path()
        # For each dimension, the new place of each old label. All but the axes grow at the end.
        self._places: dict[str, Integers] = {
            name: np.arange(one["shape"][0])
            for name, one in metadata.ours.items()
            if one.get("dimension_names") == [name] and name in self._moved
        }
        for name, (axis, values) in zip(old.attributes["axes"], old.axes.items(), strict=True):
            self._places[name] = np.searchsorted(layout.axes[axis], values)
        # A variable of the user's may have brought a coordinate that only the new store has.
        self._brought = {n for n in ours.keys() - metadata.ours.keys() if is_present(old.path / n)}
        for name in sorted(self._brought):
            self._places[name] = self._places_of(name, layout.labels.get(name, np.empty(0)))

    def carry_over(self, lease: Lease, new: Path) -> Documents:
        """Put the variables and the files in the new store. Return all its documents."""
        self._stamps, self._new = set(self._stamps_in(self._old.path)), new
        metadata, every = Metadata(self._old.path), dict(self._ours)
        self._theirs = {n: one for n, one in metadata.ours.items() if n not in self._moved}
        self._theirs |= {n: one for n, one in metadata.theirs.items() if n not in self._brought}
        for old, name in self._moved.items():
            every[name] = metadata.annotated(old, every[name])
        for name, document in self._theirs.items():
            every[name] = self._reindexed(lease, new, name, document)
        self._copy_files(lease, new, ROOT, ROOT, ROOT)
        # An array that xarray cannot open would spoil the store for it, unless it is left unlisted.
        listed = {*self._ours, *documents.compatible_arrays(every), *metadata.consolidated}
        return {name: document for name, document in every.items() if name in listed}

    def check_unchanged(self, old: Path) -> None:
        """Refuse if the old store, now at this path, has changed since `carry_over` began."""
        for key, _, content in self._stamps.symmetric_difference(self._stamps_in(old)):
            files = old / key, self._new / key
            if not (content and all(map(os.path.exists, files)) and os.path.samefile(*files)):
                raise InputError(
                    f"{self._old.path / key} changed while the store was being rebuilt, so the "
                    "store is left as it was. Run again."
                )

    def _stamps_in(self, store: Path, key: Path = Path()) -> Iterator[_Stamp]:
        facts, name = (store / key).lstat(), key.as_posix()
        if name in _RECORDS or (
            key.name == "c" and key.parent.as_posix() in self._old.metadata.ours
        ):
            return
        is_folder = stat.S_ISDIR(facts.st_mode)
        yield name, facts.st_mode, None if is_folder else (facts.st_size, facts.st_mtime_ns)
        for entry in os.listdir(store / key) if is_folder else ():
            yield from self._stamps_in(store, key / entry)

    def _places_of(self, name: str, labels: NDArray[Any]) -> Integers:
        """Where the labels of a coordinate of the user's lie among these."""
        metadata, wanted = self._old.metadata, labels.tolist()
        with suppress(*DAMAGE):
            if (metadata.found(name) or {}).get("dimension_names") == [name]:
                places = [wanted.index(label) for label in metadata.open(name)[:].tolist()]
                if places == sorted(set(places)):
                    return np.array(places)
        raise InputError(
            f"{self._old.path / name} is not popdesign's, which now needs that name for its "
            "results. Rename it or move it away, and run again."
        )

    def _path(self, old: str) -> str:
        group, slash, name = old.rpartition("/")
        return group + slash + self._renamed.get(name, name)

    def _reindexed(self, lease: Lease, new: Path, name: str, document: Document) -> Document:
        """Write an array anew if its dimensions change, so that each value keeps its labels."""
        dimensions, shape = list(document.get("dimension_names") or ()), document.get("shape", ())
        places, sizes = [np.arange(size) for size in shape], list(shape)
        for i, (dimension, size) in enumerate(zip(dimensions, shape, strict=False)):
            is_own = any(f"{group}/{dimension}" in self._theirs for group in Path(name).parents)
            if not is_own and len(self._places.get(dimension, ())) == size > 0:
                if self._old.is_relabelled(dimension):
                    raise InputError(
                        f"the labels of {self._old.path / dimension} have been overwritten, as "
                        "when xarray appends a variable that has them in another order. So it is "
                        f"not known where the values of your {name} belong. Append it again with "
                        "the store's own labels in their order, or move it away, and run again."
                    )
                dimensions[i], places[i] = self._path(dimension), self._places[dimension]
                [sizes[i]] = self._ours[dimensions[i]]["shape"]
        changes = {"shape": sizes, "dimension_names": dimensions}
        if not dimensions or document == document | changes:
            return document
        if sizes != shape:
            changes |= _with_gaps(document, self._ours["status"]["codecs"][1:])
        document = (
            document | changes | {"chunk_key_encoding": self._ours["status"]["chunk_key_encoding"]}
        )
        writer = ChunkWriter(lease, new, {name: document})
        try:
            _copy_values(self._old.metadata.open(name), writer, name, places)
        except RunError:
            raise
        except (*DAMAGE, TypeError) as error:
            raise InputError(
                f"{self._old.path / name} is not popdesign's, and cannot be read to fit it to the "
                f"new grid ({error}). Mend it or move it away, and run again."
            ) from None
        writer.write_file(f"{name}/{documents.DOCUMENT}", json.dumps(document, indent=2).encode())
        writer.sync()
        self._moved[name] = name
        return document

    def _copy_files(self, lease: Lease, new: Path, folder: str, node: str, target: str) -> None:
        """Go through a folder of an array or group `node` that has been written anew."""
        draft = f"({_DRAFT})?" * (self._old.attributes["format_version"] == 1)
        is_array = "shape" in (self._old.metadata.ours.get(node) or self._theirs[node])
        written = re.compile(re.escape(documents.DOCUMENT) + f"|{_CHUNK}{draft}" * is_array)
        for name in sorted(os.listdir(self._old.path / folder)):
            key, inner = Path(folder, name), Path(target, name)
            if (path := key.as_posix()) in self._moved:
                self._copy_files(lease, new, path, path, self._moved[path])
            elif written.fullmatch(key.relative_to(node).as_posix()):
                if (self._old.path / key).is_dir():
                    self._copy_files(lease, new, path, node, inner.as_posix())
            elif path not in _RECORDS and path not in self._brought:
                lease.make_folders(new, inner.parent)
                _copy(self._old.path / key, new / inner)
                sync_folders(new / parent for parent in inner.parents)


def _with_gaps(document: Document, compressors: list[Any]) -> Document:
    """What to change in an array so that xarray reads its new cells as missing, and not as 0."""
    kind, attributes = str(document["data_type"]), dict(document["attributes"])
    if kind.startswith(("float", "complex")):
        return {"fill_value": "NaN" if kind.startswith("float") else ["NaN", "NaN"]}
    if not kind.startswith(("int", "uint", "bool")):
        return {}
    if isinstance(attributes.get("_FillValue"), int) and kind != "bool":
        return {"fill_value": attributes["_FillValue"]}
    if attributes.get("dtype") == "bool":  # xarray's note, by which a gap would read as true
        del attributes["dtype"]
    # The widest type has a value to spare.
    kind, missing = ("uint64", 2**64 - 1) if kind == "uint64" else ("int64", -(2**63))
    return {
        "data_type": kind,
        "fill_value": missing,
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, *compressors],
        "attributes": attributes | {"_FillValue": missing},
    }


def _copy_values(old: Any, writer: ChunkWriter, name: str, places: list[Integers]) -> None:
    """Fill the new array a chunk at a time."""
    new = writer.array(name)
    for _, region in chunks_in(whole(new.shape), new.shards or new.chunks):
        pairs = list(zip(places, region, strict=True))
        source = tuple(slice(*at.searchsorted([to.start, to.stop]).tolist()) for at, to in pairs)
        if all(shape_of(source)):
            inside = (at[part] - to.start for (at, to), part in zip(pairs, source, strict=True))
            chunk = np.full(shape_of(region), new.fill_value, new.dtype)
            chunk[np.ix_(*inside)] = old[source]
            writer.write_chunk(name, region, chunk)


def _copy(source: Path, target: Path) -> None:
    """A file is linked if it can be, which takes no room, and suits one that is still open."""
    mode = source.lstat().st_mode
    if stat.S_ISLNK(mode):
        target.symlink_to(source.readlink())
    elif stat.S_ISDIR(mode):
        target.mkdir()
        for entry in source.iterdir():
            _copy(entry, target / entry.name)
        sync_folders([target])
        copy_permissions(source, target)
    else:
        try:
            os.link(source, target)
        except OSError:
            shutil.copyfile(source, target)
            sync(target)
            copy_permissions(source, target)
