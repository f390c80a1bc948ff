"""Unpack an FMU archive within stated limits, and never outside its folder."""

import errno
import lzma
import os
import re
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fmu_tools.errors import InputError

MAX_ARCHIVE_BYTES = 1 << 30
MAX_UNPACKED_BYTES = 2 << 30
MAX_XML_BYTES = 256 << 20
MAX_ENTRIES = 100_000
_LONGEST_LINK = 4096  # bytes: PATH_MAX on Linux
_LONGEST_CHAIN = 8  # links to links: the least that POSIX promises

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    NotImplementedError,
    RuntimeError,
    ValueError,
    OSError,
)
_OUR_OWN_TROUBLE = (errno.ENOSPC, errno.EACCES, errno.EROFS, errno.EDQUOT)


def check_archive(path: Path, place: str) -> set[str]:
    """Return the entries' names. Refuse what is too large, unsafe or no FMU, from those alone."""
    _within(path.stat().st_size, MAX_ARCHIVE_BYTES, "the file", place)
    with _opened(path, place) as archive:
        entries = archive.infolist()
    if len(entries) > MAX_ENTRIES:
        raise InputError(
            f"the archive has {len(entries):,} entries, above the limit of {MAX_ENTRIES:,}",
            place=place,
            remedy="Export the FMU with fewer resources.",
        )
    total = sum(entry.file_size for entry in entries)
    _within(total, MAX_UNPACKED_BYTES, "the unpacked FMU", place)
    names = set()
    for entry in entries:
        name = "/".join(_parts(entry, place))
        names.add(name)
        if name in ("modelDescription.xml", "sources/buildDescription.xml"):
            _within(entry.file_size, MAX_XML_BYTES, name, place)
    if "modelDescription.xml" not in names:
        nested = any(name.endswith("/modelDescription.xml") for name in names)
        raise InputError(
            "the archive has no modelDescription.xml at its top, so it is no FMU",
            place=place,
            remedy="Zip the contents of the FMU's folder, not the folder itself."
            if nested
            else "Give the .fmu file that the modelling tool exported.",
        )
    return names


def unpack(path: Path, folder: Path, place: str) -> list[str]:
    """Unpack an archive that passed `check_archive` into `folder`, and return warnings."""
    folder = folder.resolve()
    links: dict[Path, str] = {}
    warnings = []
    with _opened(path, place) as archive:
        for entry in archive.infolist():
            target = folder.joinpath(*_parts(entry, place))
            if entry.orig_filename.endswith(("/", "\\")):
                target.mkdir(parents=True, exist_ok=True)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            # Links are plain files for now, so that nothing is written through one.
            # zipfile stops at the size that the entry declares.
            with archive.open(entry) as source, target.open("wb") as sink:
                shutil.copyfileobj(source, sink)
            if entry.external_attr >> 16 & 0o111:
                target.chmod(0o755)
            if (text := _link_text(entry, target, folder)) is not None:
                links[target] = text
        if any("\\" in entry.orig_filename for entry in archive.infolist()):
            warnings.append("the archive has backslashes in its paths; read as folders")
    return warnings + [
        f"the link {link.relative_to(folder).as_posix()} leads to nothing in the archive, and is "
        "left as a plain file. Pack the file that it stands for"
        for link in _make_links(links, folder)
    ]


def _link_text(entry: zipfile.ZipInfo, file: Path, folder: Path) -> str | None:
    """Where the entry leads, if it is a link."""
    if not 0 < entry.file_size <= _LONGEST_LINK or file.parent == folder:
        return None
    content = file.read_bytes()
    # A tool that repacks an archive keeps a link's text, and may forget that it was a link.
    library = rb"[\w.+/-]+\.(so[.\d]*|dylib)"
    forgotten = file.is_relative_to(folder / "binaries") and re.fullmatch(library, content)
    is_link = stat.S_ISLNK(entry.external_attr >> 16) or forgotten
    return os.fsdecode(content) if is_link and b"\0" not in content else None


def _make_links(links: dict[Path, str], folder: Path) -> list[Path]:
    """Turn the files into links, but for those that would lead astray, which are returned.

    A link is made once its end is there, so that none is ever dangling or part of a loop.
    """
    waiting = dict(links)
    for _ in range(_LONGEST_CHAIN):
        for link, text in list(waiting.items()):
            end = Path(os.path.realpath(link.parent / text))
            within = end.is_relative_to(folder) and not link.is_relative_to(end)
            if not within or end in waiting or not os.path.exists(end):  # noqa: PTH110
                continue
            link.unlink()
            try:
                link.symlink_to(os.path.relpath(end, link.parent), end.is_dir())
            except OSError:  # Windows keeps links for privileged users.
                (shutil.copytree if end.is_dir() else shutil.copy)(end, link)
            del waiting[link]
    return list(waiting)


@contextmanager
def _opened(path: Path, place: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno in _OUR_OWN_TROUBLE:
            raise
        with path.open("rb") as file:
            zipped = file.read(2) == b"PK"
        raise InputError(
            f"the FMU is truncated or damaged ({error})"
            if zipped
            else "the file is not a zip archive, so it is no FMU",
            place=place,
            remedy="Copy or export the FMU again. If it came from Git LFS, run `git lfs pull`.",
        ) from error


def _parts(entry: zipfile.ZipInfo, place: str) -> list[str]:
    name = entry.filename.replace("\\", "/")
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if name.startswith("/") or any(part == ".." or part[1:2] == ":" for part in parts):
        raise InputError(
            f"the archive's entry {entry.filename!r} points outside the FMU's folder",
            place=place,
            remedy="Do not use this file. Ask its vendor for a sound copy.",
        )
    return parts


def _within(size: int, limit: int, what: str, place: str) -> None:
    if size > limit:
        raise InputError(
            f"{what} has {size / 2**20:,.0f} MiB, above the limit of {limit >> 20:,} MiB",
            place=place,
            remedy="Export the FMU without its largest resources, or for this platform alone.",
        )
