"""The built-in exporter: flatten, sort, print C, compile, pack."""

import hashlib
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path

from fmu_tools import toolchain
from fmu_tools.export.codegen import Printer
from fmu_tools.export.description import Description, build_description
from fmu_tools.export.expressions import TooLarge
from fmu_tools.export.frontend import flatten
from fmu_tools.export.language.tokens import Fault
from fmu_tools.export.model import Invalid, Model, Unsupported
from fmu_tools.export.outline import Outline
from fmu_tools.export.reader import read_model
from fmu_tools.export.refusal import Refusal
from fmu_tools.export.sorting import Plan, plan
from fmu_tools.export.sources import identifier
from fmu_tools.reading.host import HERE, fmpy_folder

_RUNTIME = Path(__file__).with_name("runtime")
# Fused multiply-adds would make results depend on the processor.
_FLAGS = ("-std=c99", "-ffp-contract=off", "-fno-math-errno", "-w")


def export(outline: Outline, fmi_version: int, out: Path) -> list[str]:
    """Write the FMU to `out`, and return warnings. Equal sources give equal bytes."""
    name, flat = outline.model, flatten(outline)
    try:
        model = read_model(name, flat, outline)
        files = _text_files(model, plan(model), fmi_version)
    except (TooLarge, RecursionError) as error:
        raise _refusal(Unsupported("equations of this size or depth"), outline) from error
    except Invalid as error:
        raise outline.invalid(error.construct, error.span) from error
    except Unsupported as error:
        raise _refusal(error, outline) from error
    except Fault as fault:
        raise outline.explain(fault) from fault
    except (LookupError, ValueError) as error:  # a known node, in a form that nobody foresaw
        raise _refusal(Unsupported(f"this form of flat model ({error!r})"), outline) from error
    binary = f"binaries/{HERE.folder(fmi_version)}/{identifier(name)}{HERE.suffix}"
    files[binary] = _compile(files, fmi_version, Path(binary).name)
    with zipfile.ZipFile(out, "w") as archive:
        for path, content in files.items():
            entry = zipfile.ZipInfo(path)  # dated 1980
            entry.external_attr = (0o100755 if path == binary else 0o100644) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return model.warnings


def _refusal(error: Unsupported, outline: Outline) -> Refusal:
    return outline.refusal(f"the built-in exporter does not support {error.construct}", error.span)


def _text_files(model: Model, order: Plan, fmi_version: int) -> dict[str, bytes]:
    printer, description = Printer(model, order), Description(model, order, fmi_version)
    equations = printer.equations()
    digest = hashlib.sha256((description.text("") + equations).encode()).digest()
    token = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    texts = {
        "modelDescription.xml": description.text(token),
        "sources/sizes.h": printer.sizes(token),
        "sources/equations.c": equations,
    }
    if fmi_version == 3:
        texts["sources/buildDescription.xml"] = build_description(model)
    for path in sorted(_RUNTIME.glob("*.[ch]")):
        if not path.name.startswith("fmi") or path.name == f"fmi{fmi_version}.c":
            texts[f"sources/{path.name}"] = path.read_text(encoding="utf-8")
    return {path: text.encode() for path, text in texts.items()}


def _compile(files: dict[str, bytes], fmi_version: int, library: str) -> bytes:
    with tempfile.TemporaryDirectory(prefix="passivenet-") as scratch:
        folder = Path(scratch)
        for path, content in files.items():
            (folder / Path(path).name).write_bytes(content)
        toolchain.compile_library(
            [folder / f"fmi{fmi_version}.c"],
            folder / library,
            include_dirs=[fmpy_folder() / "c-code"],
            defines=[f"FMI{fmi_version}_OVERRIDE_FUNCTION_PREFIX"],
            flags=_FLAGS if sys.platform == "darwin" else (*_FLAGS, "-s"),
        )
        return (folder / library).read_bytes()
