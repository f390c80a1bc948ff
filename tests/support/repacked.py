"""The vehicle FMU of `faulty`, packed and described in the ways that other tools do."""

import subprocess
import zipfile

from fmu_tools.toolchain import find_compiler
from tests.support.faulty import edited, faulty_fmu, pack, unpacked

MODEL_FILES = "".join(
    f'<SourceFile name="{name}"/>' for name in ("model.c", "fmi3.c", "optional.c")
)


def configuration(body="", platform=None, *, model=True):
    """A build configuration of the model's own files, and then `body`."""
    where = f' platform="{platform}"' if platform else ""
    own = f"<SourceFileSet>{MODEL_FILES}</SourceFileSet>" if model else ""
    return f'<BuildConfiguration modelIdentifier="Faulty"{where}>{own}{body}</BuildConfiguration>'


def described_sources(path, *configurations, files=None):
    """An FMI 3 FMU with no binary, these build configurations, and more `files`."""
    build = f'<fmiBuildDescription fmiVersion="3.0">{"".join(configurations)}</fmiBuildDescription>'
    entries = unpacked(faulty_fmu("sources", fmi_version=3))
    return pack({**entries, "sources/buildDescription.xml": build, **(files or {})}, path)


def listed_sources(path, listed, files):
    """An FMI 2 FMU with no binary, which lists these names beside the model's own files."""
    names = "".join(f'<File name="{name}"/>' for name in listed)
    edited(faulty_fmu("sources"), path, ("</SourceFiles>", f"{names}</SourceFiles>"))
    return pack({**unpacked(path), **files}, path)


def compiled(code, out, *flags):
    """The bytes of a shared library, or of a static one where `out` ends in .a."""
    static = out.suffix == ".a"
    made = out.with_suffix(".o") if static else out
    command = [*find_compiler(), "-fPIC", "-c" if static else "-shared", "-o", made, "-xc", "-"]
    subprocess.run([*command, "-xnone", "-O2", *flags], input=code.encode(), check=True)
    if static:
        subprocess.run(["ar", "rc", out, made], check=True)
    return out.read_bytes()


def with_links(path, links, mode=0o120777):
    with zipfile.ZipFile(path, "a") as archive:
        for name, target in links.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = mode << 16
            archive.writestr(entry, target)
    return path


def with_unit(path, unit, base=None, *, relative=False):
    """The output is in `unit`, which has the attributes `base` of a BaseUnit, or no definition."""
    definition = f'<Unit name="{unit}">{"" if base is None else f"<BaseUnit {base}/>"}</Unit>'
    marks = f'unit="{unit}" relativeQuantity="{str(relative).lower()}"'
    return edited(
        faulty_fmu(),
        path,
        ("<TypeDefinitions>", f"<UnitDefinitions>{definition}</UnitDefinitions><TypeDefinitions>"),
        ('causality="output"><Real ', f'causality="output"><Real {marks}'),
    )
