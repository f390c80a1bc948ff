"""Parse an FMU's XML files, with entities off."""

from pathlib import Path
from typing import Any

from lxml import etree

from fmu_tools.errors import InputError

Element = Any

EXPORT_AGAIN = "Export the FMU again, or ask its vendor for a sound copy."


def parse_xml(path: Path, place: str, warnings: list[str]) -> Element:
    def parse(encoding: str | None) -> Element:
        parser = etree.XMLParser(
            encoding=encoding,
            resolve_entities=False,
            no_network=True,
            load_dtd=False,
            remove_comments=True,
            remove_pis=True,
        )
        return etree.fromstring(path.read_bytes(), parser)

    try:
        root = parse(None)
    except etree.XMLSyntaxError as error:
        try:
            root = parse("ISO-8859-1")
        except etree.XMLSyntaxError:
            raise InputError(
                f"{path.name} is not well-formed XML: {error.msg}",
                place=place,
                remedy=EXPORT_AGAIN,
            ) from error
        warnings.append(f"{path.name} is not in the encoding that it declares; read as Latin-1")
    doctype = root.getroottree().docinfo.internalDTD
    if doctype is not None and doctype.entities():
        raise InputError(
            f"{path.name} declares XML entities, which are never expanded",
            place=place,
            remedy="Export the FMU without a DOCTYPE: the FMI standard has no use for one.",
        )
    return root


def flag(text: str | None) -> bool:
    return text is not None and text.strip().lower() in ("true", "1")
