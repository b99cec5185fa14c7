"""A store's attributes, and its generation, which changes whenever it is built anew."""

import errno
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypedDict, TypeVar, cast

import zarr

from engine import InputError
from pipeline.errors import RunError
from pipeline.store.layout import JOURNAL

FORMAT_VERSION = 4
# Spare copies of the axes lie in the same folder. The hyphen keeps this name apart from theirs.
CHECKSUMS = f"{JOURNAL}/cell-checksums"
# What zarr and its codecs raise for a chunk that is empty, cut short or fails its checksum.
DAMAGE = (ValueError, RuntimeError)
_READ_ATTEMPTS = 3  # a run swaps its store at most once, so a second attempt nearly always works

Read = TypeVar("Read")


class StoreAttributes(TypedDict):
    """The attributes of the store's root group."""

    format_version: int
    popdesign_version: str
    sweep_file: str
    kind: str
    settings: str  # as JSON
    axes: list[str]
    variables: list[str]


class ChecksumAttributes(TypedDict, total=False):
    """The attributes of the array of checksums. They are empty if the store has no such array."""

    generation: str
    coordinates_crc32: dict[str, int]


def read_attributes(path: Path) -> StoreAttributes:
    """Read a store's attributes. Refuse what is no store of ours, or has a later format."""
    try:
        attributes: StoreAttributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version, release = int(attributes["format_version"]), attributes["popdesign_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is not a popdesign store, so it is left alone. Give another path, or move it "
            "away."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, from popdesign {release}, and this version reads "
            f"formats up to {FORMAT_VERSION}. Upgrade popdesign."
        )
    return attributes


def open_array(path: Path, name: str) -> Any:
    """Open one array for reading."""
    try:
        return zarr.open_array(path / name, mode="r")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _unreadable(path / name / "zarr.json", error) from None


def read_generation(path: Path) -> str | None:
    """The store's generation. Format 1, and a copy that xarray has made, have none."""
    return checksum_attributes(path).get("generation")


def checksum_attributes(path: Path) -> ChecksumAttributes:
    """The generation, and the checksums of the coordinates."""
    file = path / CHECKSUMS / "zarr.json"
    try:
        return cast(ChecksumAttributes, dict(json.loads(file.read_bytes())["attributes"]))
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _unreadable(file, error) from None


def _unreadable(file: Path, error: Exception) -> Exception:
    if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT, errno.ENOTDIR):
        return RunError(f"cannot read {file}: {error.strerror}. Mend the cause, and try again.")
    return InputError(
        f"{file} is missing or damaged. Restore it from a backup, or use another --out."
    )


def in_one_generation(path: Path, read: Callable[[Path], Read]) -> Read:
    """Call `read` until no driver has swapped the store during the call, and return its result."""
    for _ in range(_READ_ATTEMPTS):
        generation = read_generation(path)
        try:
            found = read(path)
        except (OSError, IndexError, *DAMAGE) as error:
            if read_generation(path) != generation:
                continue
            if isinstance(error, OSError):
                raise _unreadable(Path(error.filename or path), error) from None
            raise
        if read_generation(path) == generation:
            return found
    raise InputError(f"{path} is being rebuilt by a run. Try again in a moment.")
