"""A store's metadata, with its spare, and its generation, which changes whenever it is built anew.

Other programs rewrite the `zarr.json` files: xarray's `to_zarr(mode="a")` empties the attributes.
So popdesign goes by its spare, which has a checksum, and takes only the user's additions from them.
Formats 1 to 3 have no spare, but their arrays tell all that it takes to read them.
"""

import errno
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypedDict, TypeVar, cast

from zarr.storage import LocalStore

from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import RunError, is_present
from popdesign.pipeline.store.arrays.checksums import is_generation, parse_line
from popdesign.pipeline.store.arrays.documents import (
    DOCUMENT,
    LABEL,
    ROOT,
    Document,
    Documents,
    agrees,
    array_in,
    parse_document,
    split_root,
)
from popdesign.pipeline.store.layout import JOURNAL
from popdesign.pipeline.store.leases.swap import await_swap

FORMAT_VERSION = 4
# Spare copies of the axes lie in the same folder. The hyphen keeps this name apart from theirs.
CHECKSUMS = f"{JOURNAL}/cell-checksums"
# Zarr warns of a file in a group that it does not know, but does not look inside an array.
SPARE = f"{CHECKSUMS}/metadata.spare"
# The chunks of cells that are being computed again, as they were before.
EARLIER = f"{JOURNAL}/earlier-results"
# What zarr and its codecs raise for a chunk that is empty, cut short or fails its checksum.
DAMAGE = (ValueError, RuntimeError)
# A variable that tells each kind of formats 1 to 3 from those after it.
_KIND_BY_VARIABLE = {
    "drop_low": "drops",
    "count_mean": "simulate",
    "replicates": "study",
    "efficiency_equal": "design",
    "value": "fisher",
}
_READ_ATTEMPTS = 3  # a run swaps its store at most once, so a second attempt nearly always works

Read = TypeVar("Read")


class StoreAttributes(TypedDict):
    """The attributes of the store's root group."""

    format_version: int
    popdesign_version: str
    sweep_file: str
    kind: str
    settings: str  # as JSON, or empty if they are lost
    axes: list[str]
    variables: list[str]


class Metadata:
    """The metadata of one store. It refuses what is no store of ours, or has a later format."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._root, self.consolidated = split_root(parse_document(_read(path / DOCUMENT)) or {})
        _refuse_later_format(path, self._root.get("attributes", {}))
        self._spare = self._read_spare()
        attributes = self._spare.get(ROOT, self._root).get("attributes", {})
        _refuse_later_format(path, attributes)
        if not attributes.keys() >= StoreAttributes.__required_keys__:
            attributes = self._inferred()
        elif not self._spare and (status := self.found("status")):
            # An appended dataset brings its attributes, with the dimensions' present names.
            attributes = attributes | {"axes": status.get("dimension_names", attributes["axes"])}
        self.attributes = cast(
            StoreAttributes, {key: attributes[key] for key in StoreAttributes.__annotations__}
        )

    @property
    def generation(self) -> str | None:
        """Format 1, and a copy that xarray has made, have none."""
        return _generation_in(self._spare.get(CHECKSUMS) or self.found(CHECKSUMS))

    @functools.cached_property
    def ours(self) -> Documents:
        """Those of popdesign's own groups and arrays, as it wrote them."""
        if self._spare:
            return self._spare
        axes, names = self.attributes["axes"], ["status", *self.attributes["variables"]]
        names += sorted({d for name in names for d in self._needed(name)["dimension_names"]})
        if is_present(self.path / JOURNAL):
            names += [JOURNAL, *(f"{JOURNAL}/{name}" for name in axes)]
            names += [CHECKSUMS] * (self.attributes["format_version"] > 1)
        root = self._root | {"attributes": self.attributes}
        return {ROOT: root} | {name: self._needed(name) for name in names}

    @property
    def theirs(self) -> Documents:
        """Those of the arrays and groups that the user has added."""
        found, groups = Documents(), [ROOT]
        for group in groups:
            for entry in sorted((self.path / group).iterdir()):
                name = entry.relative_to(self.path).as_posix()
                if name not in self.ours and not entry.is_dir():
                    continue
                if name not in self.ours and (document := self.found(name)):
                    found[name] = document
                is_group = self.ours.get(name, found.get(name, {})).get("node_type") == "group"
                if is_group and not entry.is_symlink():
                    groups.append(name)
        return found

    @property
    def is_sound(self) -> bool:
        """Whether every copy of popdesign's metadata is as it was written."""
        if self.attributes["format_version"] >= 4 and self.generation and not self._spare:
            return False
        if self._spare and not all(
            agrees(self.consolidated.get(name), self.ours.get(name) or self._own_file(name))
            for name in {*self.ours, *self.consolidated} - {ROOT}
        ):
            return False
        return all(agrees(self._own_file(name), ours) for name, ours in self.ours.items())

    def found(self, name: str) -> Document | None:
        """What the store now says of an array or a group, in its own file or else in the root's."""
        if document := self._own_file(name):
            return document
        return self.consolidated.get(name) if is_present(self.path / name) else None

    def annotated(self, name: str, document: Document) -> Document:
        """One of popdesign's documents, with the attributes that the user has given to `name`."""
        found = (self.found(name) or {}).get("attributes", {})
        attributes = found | document["attributes"]
        if LABEL in found and found[LABEL] != self.ours[name]["attributes"].get(LABEL):
            attributes[LABEL] = found[LABEL]
        return document | {"attributes": attributes}

    def open(self, name: str, within: str = ROOT) -> Any:
        """Open an array for reading, or another like it in a folder of the store."""
        document = self.ours.get(name) or self._needed(name)
        # The folder may go while it is read, and Zarr allows that of all but a store's root.
        store, place = LocalStore(self.path, read_only=True), Path(within, name).as_posix()
        try:
            return array_in(store, place, document)
        except (ValueError, KeyError, TypeError) as error:
            raise unreadable(self.path / name / DOCUMENT, error) from None

    def _inferred(self) -> Mapping[str, Any]:
        """What the arrays say. xarray gives a `_FillValue` to the floats that it writes."""
        if not is_store(self.path) or not (status := self.found("status")):
            raise _no_store(self.path)
        axes, found = status.get("dimension_names", []), sorted(self.path.iterdir())
        variables = [
            name
            for name, one in ((entry.name, self.found(entry.name) or {}) for entry in found)
            if one.get("data_type") == "float64"
            and (one.get("dimension_names") or [])[: len(axes)] == axes
            and one["codecs"][-1] == status["codecs"][-1]
            and "_FillValue" not in one["attributes"]
        ]
        if not (kinds := [kind for name, kind in _KIND_BY_VARIABLE.items() if name in variables]):
            raise _no_store(self.path)
        return StoreAttributes(
            format_version=1 + is_present(self.path / CHECKSUMS) + ("engine_revision" in variables),
            popdesign_version="",
            sweep_file="",
            kind=kinds[0],
            settings="",
            axes=axes,
            variables=variables,
        )

    def _own_file(self, name: str) -> Document | None:
        return parse_document(_read(self.path / name / DOCUMENT)) if name else self._root or None

    def _needed(self, name: str) -> Document:
        if (document := self.found(name)) is None:
            raise unreadable(self.path / name / DOCUMENT, None)
        return document

    def _read_spare(self) -> Documents:
        spare: Documents = parse_line(_read(self.path / SPARE)) or {}
        # A spare that has come from another generation is outvoted.
        other = _generation_in(self.consolidated.get(CHECKSUMS))
        if spare and is_generation(other) and other != _generation_in(spare[CHECKSUMS]):
            return {} if other == _generation_in(self.found(CHECKSUMS)) else spare
        return spare


def read_generation(path: Path) -> str | None:
    """The store's generation, if there is a store and it has one."""
    try:
        return Metadata(path).generation
    except InputError:
        return None


def is_store(path: Path) -> bool:
    """Whether popdesign made this folder, in whatever format."""
    marks = (path / CHECKSUMS, path / JOURNAL / "t_max")
    return any(map(is_present, marks)) or b'"popdesign_version"' in _read(path / DOCUMENT)


def lost_settings(path: Path) -> str | None:
    """What to say of a store that has lost its attributes, if this one has."""
    if in_one_generation(path, Metadata).attributes["settings"]:
        return None
    return (
        f"{path} has lost its attributes, as happens when xarray appends to it. Its results are "
        "whole, but its settings are unknown. Run its sweep again to restore them."
    )


def unreadable(file: Path, error: Exception | None) -> Exception:
    """What to say of a file that cannot be read."""
    if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT, errno.ENOTDIR):
        return RunError(f"cannot read {file}: {error.strerror}. Mend the cause, and try again.")
    return InputError(
        f"{file} is missing or damaged, and has no sound copy. Restore it from a backup, or use "
        "another --out."
    )


def in_one_generation(path: Path, read: Callable[[Path], Read]) -> Read:
    """Call `read` until no driver has swapped the store during the call, and return its result."""
    for _ in range(_READ_ATTEMPTS):
        generation = read_generation(path)
        try:
            found = read(path)
        except (OSError, IndexError, *DAMAGE) as error:
            await_swap(path)
            if read_generation(path) != generation:
                continue
            if isinstance(error, OSError):
                raise unreadable(Path(error.filename or path), error) from None
            raise
        if read_generation(path) == generation:
            return found
    raise InputError(f"{path} is being rebuilt by a run. Try again in a moment.")


def _read(file: Path) -> bytes:
    """A missing file is empty, but a failing disk is an error."""
    try:
        return file.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return b""
    except OSError as error:
        raise unreadable(file, error) from None


def _generation_in(document: Document | None) -> str | None:
    return cast(str | None, document and document["attributes"].get("generation"))


def _refuse_later_format(path: Path, attributes: Mapping[str, Any]) -> None:
    version, release = attributes.get("format_version"), attributes.get("popdesign_version")
    if release and isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, from popdesign {release}, and this version reads "
            f"formats up to {FORMAT_VERSION}. Upgrade popdesign."
        )


def _no_store(path: Path) -> Exception:
    if is_present(path / CHECKSUMS):
        return unreadable(path / DOCUMENT, None)
    return InputError(
        f"{path} is not a popdesign store, so it is left alone. Give another path, or move it away."
    )
