"""Where compiled code is kept."""

import functools
import hashlib
import os
import re
import sys
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

import numba
from llvmlite import binding

# A module that matches this holds compiled code, or what that code is built from.
_COMPILED = re.compile(rb"engine\.compiled\.(jit|structs) import|from numba|Kernels compile")


@functools.cache
def cache_folder() -> Path:
    """Return the first usable of NUMBA_CACHE_DIR, the user's cache and a private temporary folder.

    Its name holds a hash of the kernels' source, because numba itself misses edits to the modules
    that a cached function calls. The hash covers the processor too, because two kinds of node that
    save at once can leave one's code under the other's name.
    """
    name, roots = _source_hash(), cache_roots()
    usable = (
        root / name
        for root, mode in roots.items()
        if _claim(root, mode) and _claim(root / name, mode)
    )
    folder, wanted = next(usable, None), next(iter(roots)) / name
    try:
        folder = folder or Path(tempfile.mkdtemp(prefix="popdesign-"))
    except OSError:
        return Path(os.devnull)  # Nothing can be saved below this, or loaded from there.
    if folder != wanted:
        _copy_if_trusted(wanted, folder)
    return folder


def cache_roots() -> dict[Path, int]:
    """The places for the cache, the most wanted first, with the permissions to give each.

    Others may read a chosen folder, since a container can be built by one user and run by another.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    private = [Path(home, "popdesign")]
    with suppress(OSError):  # Python finds no temporary folder if every disk is full.
        private.append(Path(tempfile.gettempdir(), f"popdesign-{_user_id()}"))
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return ({Path(chosen, "popdesign"): 0o755} if chosen else {}) | dict.fromkeys(private, 0o700)


def _copy_if_trusted(source: Path, folder: Path) -> None:
    """numba cannot use a read-only cache, such as a container's, so what that holds is copied."""

    def is_trusted(path: Path) -> bool:
        status = path.lstat()
        return status.st_uid in (0, _user_id()) and not status.st_mode & 0o022

    with suppress(OSError):
        paths = [*source.rglob("*")]
        if not all(map(is_trusted, [source.parent, source, *paths])):
            return
        # An index goes last, so that another process finds all that it lists.
        for path in sorted(filter(Path.is_file, paths), key=lambda path: path.suffix == ".nbi"):
            if not (copy := folder / path.relative_to(source)).exists():
                copy.parent.mkdir(exist_ok=True)
                write_whole(copy, path.read_bytes())


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that no other process sees a part of it."""
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _user_id() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


def _claim(folder: Path, mode: int) -> bool:
    """Say whether we can write to a folder and own it. Loading a cache runs the code in it."""
    try:
        folder.mkdir(mode=mode, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder.stat().st_uid == _user_id()
    except OSError:
        return False


def _source_hash() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    kernels = b"".join(source for source in sources if _COMPILED.search(source))
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    with suppress(RuntimeError):  # LLVM cannot tell the features of every processor
        features = binding.get_host_cpu_features().flatten() if features is None else features
    processor = f"{name or binding.get_host_cpu_name()} {features}"
    platform = f"{sys.version_info[:2]} {numba.__version__} {processor}".encode()
    return hashlib.sha256(kernels + platform).hexdigest()[:16]
