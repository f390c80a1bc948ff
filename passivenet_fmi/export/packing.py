"""XML documents, zip archives, and FMUs packed from their C sources."""

import errno
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

from fmu_tools.errors import InputError
from fmu_tools.files import whole_file
from fmu_tools.reading.host import HERE, fmpy_folder
from fmu_tools.toolchain import compile_library

SOURCES = Path(__file__).with_name("sources")

_NOT_IN_XML = "\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff"


def require_xml_text(text: str, place: str, *, one_line: bool) -> None:
    """Refuse what XML has no way to write. Names in FMI and SSP must also be on one line."""
    breaks = "\t\n\r" if one_line else ""
    if found := re.search(f"[{_NOT_IN_XML}{breaks}]", text):
        raise InputError(
            f"{text!r} has the character {found[0]!r}, which the export's XML cannot hold",
            place=place,
            remedy="Take the character out, and run again.",
        )


def plain_file_name(text: str) -> str:
    """A name that needs no escaping in a URI, and that every file system takes."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text)[:60]


def document(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="unicode")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'.encode()


@contextmanager
def replacing(out: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `out` only if the block ends without an error."""
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        if out.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        with whole_file(out) as partial:
            yield partial
    except OSError as error:
        raise InputError(
            f"the file cannot be written: {error.strerror}",
            place=str(out),
            remedy="Choose a file that you can write to, on a disk with room.",
        ) from error


def write_zip(out: Path, members: Mapping[str, bytes | Path]) -> None:
    """Write an archive with no time stamps, so that the same content gives the same bytes."""
    with zipfile.ZipFile(out, "w") as archive:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            if isinstance(content, bytes):
                archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
            else:
                entry.file_size = content.stat().st_size
                with content.open("rb") as source, archive.open(entry, "w") as target:
                    shutil.copyfileobj(source, target)


def pack_fmu(description: ElementTree.Element, sources: Mapping[str, bytes], out: Path) -> None:
    """Compile an FMI 2 FMU for this platform, and pack it with its sources.

    The sources may include `reals_only.h`. The model's name must be its identifier.
    """
    sources = {**sources, "reals_only.h": (SOURCES / "reals_only.h").read_bytes()}
    with tempfile.TemporaryDirectory(prefix="passivenet-") as scratch:
        folder = Path(scratch)
        for name, content in sources.items():
            (folder / name).write_bytes(content)
        library = folder / f"{description.attrib['modelName']}{HERE.suffix}"
        compile_library(
            sorted(folder.glob("*.c")), library, include_dirs=[fmpy_folder() / "c-code"]
        )
        members = {
            "modelDescription.xml": document(description),
            f"binaries/{HERE.folder(2)}/{library.name}": library.read_bytes(),
            **{f"sources/{name}": content for name, content in sources.items()},
        }
    write_zip(out, members)
