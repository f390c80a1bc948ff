"""Export through OpenModelica."""

from pathlib import Path

from fmu_tools.export.sources import Sources


def find_omc() -> Path | None:
    return None


def fingerprint() -> str:
    return ""


def export(model: str, sources: Sources, fmi_version: int, out: Path) -> list[str]:
    raise NotImplementedError
