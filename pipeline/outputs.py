"""The guard through which every command writes its tables, sheets, figures and pages.

A file may be replaced or deleted only if it is byte for byte as popdesign wrote it. The proof is
a receipt: an empty file, `.popdesign/NAME/SHA256.KIND.SUBJECT`, in the same folder. A receipt is
made before its file is moved into place, and is never rewritten. So a kill leaves every file whole
and with its receipt, and commands that share a folder need no lock.
"""

import hashlib
import os
import shutil
import stat
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import disk_errors, is_present, make_folder
from popdesign.pipeline.store.leases.files import rename

RECEIPTS = ".popdesign"
PICTURES = (".png", ".pdf", ".svg")
_DRAFTS = ".popdesign-draft-"
_STALE_SECONDS = 24 * 3600  # by then no running command can need an old receipt or a draft


def check_outputs(paths: Iterable[Path], kind: str | None = None, option: str = "--out") -> None:
    """Refuse if a file is in the way. Call this before long work; it writes nothing."""
    for path in paths:
        with disk_errors(path):
            is_free = not is_present(path) or _is_ours(path, kind)
        if not is_free:
            others = ""
            if kind == "report" and not _receipts(path):  # releases before 0.3.0 made none
                others = " Do the same with all the files of an earlier release's report."
            raise InputError(
                f"{path} {_objection(path)}, so it is left alone. Move or delete it, or choose "
                f"another {option}.{others}"
            )


@contextmanager
def saving(
    folder: Path, kind: str, option: str = "--out", subjects: Mapping[str, str] = {}
) -> Iterator[Path]:
    """Give an empty folder to write in. Its files then all go to `folder`, or none does.

    Args:
        folder: Where the files belong.
        kind: What they are, such as "report". They replace only files of the same kind.
        option: What a refusal tells the user to change.
        subjects: By a file's name, what it is about. This is read at the end. The files that were
            saved before about these subjects, and are not written again, are then deleted.
    """
    with _drafts(folder, option) as drafts:
        yield drafts
        # A page goes last, so that what it links to is there.
        names = sorted(os.listdir(drafts), key=lambda name: (name.endswith(".html"), name))
        check_outputs((folder / name for name in names), kind, option)
        for name in names:
            receipt = f"{_digest(drafts / name)}.{_tag(kind)}.{_tag(subjects.get(name, ''))}"
            _record(folder / name, receipt)
            _move(drafts / name, folder / name)
        for subject in set(subjects.values()):
            receipts = (folder / RECEIPTS).glob(f"*/*.{_tag(kind)}.{_tag(subject)}")
            for name in {one.parent.name for one in receipts}.difference(names):
                if _is_ours(folder / name, kind, subject):
                    (folder / name).unlink(missing_ok=True)


def check_picture(path: Path, option: str) -> Path:
    """A picture that the user names may be replaced, whoever made it. Returns where it lies."""
    real = Path(os.path.realpath(path))
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"{option} is {path}. End its name in .png, .pdf or .svg.")
    if real.suffix.lower() != path.suffix.lower() or (os.path.lexists(real) and not _is_open(real)):
        check_outputs([path], option=option)
    return real


@contextmanager
def saving_picture(path: Path, option: str) -> Iterator[Path]:
    """Give the path at which to draw a picture that the user has named."""
    real = check_picture(path, option)
    with _drafts(real.parent, option) as drafts:
        yield drafts / real.name
        _move(drafts / real.name, real)


@contextmanager
def _drafts(folder: Path, option: str) -> Iterator[Path]:
    make_folder(folder, option)
    with disk_errors(folder), tempfile.TemporaryDirectory(prefix=_DRAFTS, dir=folder) as drafts:
        yield Path(drafts)
        for abandoned in filter(_is_stale, folder.glob(f"{_DRAFTS}*")):
            shutil.rmtree(abandoned, ignore_errors=True)


def _move(draft: Path, path: Path) -> None:
    with suppress(FileNotFoundError):
        draft.chmod(stat.S_IMODE(path.stat().st_mode))
    rename(draft, path)


def _is_open(path: Path) -> bool:
    """popdesign makes no links, and protects no file against writing."""
    try:
        mode = path.lstat().st_mode
    except OSError:
        return False
    return stat.S_ISREG(mode) and bool(mode & stat.S_IWUSR)


def _is_ours(path: Path, kind: str | None, subject: str | None = None) -> bool:
    if not _is_open(path) or not (before := _receipts(path)):
        return False
    start = ".".join([_digest(path), *(_tag(text) for text in (kind, subject) if text is not None)])
    # Another command may replace the file while it is read.
    return any(receipt.name.startswith(start) for receipt in [*before, *_receipts(path)])


def _objection(path: Path) -> str:
    if path.is_symlink() or not path.is_file():
        return "is a link" if path.is_symlink() else "exists and is not a file"
    if not _is_open(path):
        return "is protected against writing"
    if _is_ours(path, None):
        return "holds another of popdesign's outputs"
    if _receipts(path):
        return "has been changed since popdesign wrote it"
    return "exists, and popdesign has no record of writing it"


def _record(path: Path, receipt: str) -> None:
    receipts = path.parent / RECEIPTS / path.name
    receipts.mkdir(parents=True, exist_ok=True)
    (receipts / receipt).touch()
    if stale := list(filter(_is_stale, _receipts(path))):
        present = _digest(path) if _is_open(path) else None
        for old in stale:
            if old.name.partition(".")[0] != present:
                old.unlink(missing_ok=True)


def _receipts(path: Path) -> list[Path]:
    return list((path.parent / RECEIPTS / path.name).glob(f"{'?' * 64}.*"))


def _is_stale(path: Path) -> bool:
    try:
        return time.time() - path.lstat().st_mtime > _STALE_SECONDS
    except FileNotFoundError:
        return False


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _tag(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:12]
