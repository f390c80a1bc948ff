"""A small vendor FMU with switchable faults: the vehicle dv/dt = -c|v|v + u + w, with y = v.

`faulty_fmu(*behaviours)` packs a variant, and the parameters below switch on the rest. Every
variant checks the order of the calls to it. A broken rule gives Error, and is also appended to
the file named by the environment variable FAULTY_REPORT. Steps are exact unless it is "euler".
"""

import atexit
import functools
import itertools
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

from fmu_tools.reading.host import HERE, LIBRARY_SUFFIX, WINDOWS, fmpy_folder
from fmu_tools.toolchain import compile_for_windows, compile_library, find_compiler

SOURCES = Path(__file__).with_name("faulty_sources")

_RESETS = ("setup", "enter", "exit", "running")
_SPOILS = ("new", "exit", "step", "free")
_CRASHES = ("by-a-dialog", "by-recursion", "by-abort", "by-fast-fail", "unfiltered")
BEHAVIOURS = {
    "exchange": "model exchange only",
    "fixed": "needs a constant step, and suggests `step`",
    "euler": "declares variable steps, but a step is one Euler step",
    "ticking": "takes any step, but moves only every 0.01 s, which it declares in FMI 3",
    "overshoots": "moves by steps of 0.01 s until it has passed the time that is asked for",
    "once": "can be instantiated only once in a process, and says so",
    "shared-state": "all instances have one state, undeclared",
    "shared-drag": "all instances use the latest c, undeclared",
    "shared-drag-later": "... but only after 5 s",
    "leaks-keys": "takes a thread key with each instance, and keeps it",
    "sticky": "every instance after a library's first starts 1 higher",
    "libc-noise": "draws its noise from the C library, which all copies share",
    "chatty": "prints and logs at every step, not in UTF-8",
    "deaf": "ignores the value given for v0",
    "unlicensed": "refuses to be instantiated",
    "crash-on-free": "crashes when it is freed",
    "spawns": "starts a process that never ends",
    "minimal": "lacks the optional functions",
    "sources": "has C sources and no binary",
    "typed": "has arrays, Float32 ports, and parameters of every type that add to w",
    **{f"resets-in-{call}": "forgets w, v0, load and text at that call" for call in _RESETS},
    **{f"floats-in-{call}": "leaves traps on, and rounds upwards" for call in _SPOILS},
    "forgetful": "forgets w after 1 s",
    "short-table": "fails after its default stop time, whichever it is told",
    "tunable": "w may be set while it runs",
    "secretive": "fails when w is read",
    "second-input": "adds the input `load`, which starts at 0.5 on paper and at 3 in the code",
    "deck-at-hand": "passes w through a file in the working folder",
    "deck-among-resources": "... or among its resources",
    "deck-in-a-folder": "... or in the working folder's folder `work`",
    "deck-far-away": "... or at a fixed path",
    "checkpoints": "writes a file in the working folder, but only after 1 s",
    "reads-a-file": "fails unless the parameter `text` names a file",
    "calendar": "declares a start at 1.7e9 s, and refuses an earlier one",
    "hours": "counts time in hours",
    "open-ended": "runs on when it is told no stop time; the others then stop after 1 s",
    "whole-days": "needs a stop time, a whole number of days after the start",
    "works-to-the-stop": "a step costs in proportion to the stop time",
    "steps-to-the-stop": "each step integrates up to the stop time",
    "allocates": "takes a byte for each second up to the stop time",
    "overflows": "stands still if the stop time does not fit 32 bits",
    "multiples": "FMI 3: takes only multiples of its fixed internal step of 0.01 s",
    "input-clock": "FMI 3: samples u + w on an input clock, every 0.1 s from 0.05 s",
    "metronome": "model exchange: has a time event each millisecond, which `steps` counts",
    "iterates": "model exchange: its derivative is only as good as the tolerance that it is told",
    "ripples": "its output has a ripple of 1e-10, except at zero",
    "tight-lipped": "says why it fails only with logging on",
    "unwilling": "refuses to be instantiated, and does not say why",
    "divides": "its input starts at 300, and it cannot be initialised at 0",
    "discards-to-stop": "returns Discard when it asks to end the run",
    "windows": "has a win64 binary and no other",
    **{f"crashes-{how}": "Windows: the failure `crash` takes this form" for how in _CRASHES},
}
FAILURES = ("crash", "exit", "hang", "nan", "discard", "error", "fatal", "stop", "early")

# Name: (value reference, start).
PARAMETERS = {
    "c": (5, 1),
    "w": (6, 0),
    "v0": (7, 0),
    "d": (8, 0),  # adds -d·v; for co-simulation it needs c = 0
    "fail_after": (9, 1e100),  # `failure` strikes after this time; below zero, at initialisation
    "fail_above": (10, 1e100),  # ... or when |u| passes this
    "noise": (11, 0),  # uniform in ±noise, on y
    "leak": (12, 0),  # bytes that each instance leaks, along with one open file
    "cost": (13, 0),  # idle loops in each step, of about 3 ns each
    "feedthrough": (14, 0),  # adds feedthrough·u to y
    "ceiling": (15, 1e100),  # model exchange: above it, a state event sets v to 0
    "kick_time": (16, 1e100),  # model exchange: a time event adds 1 to v
}
INTEGER_TYPES = ("Int8", "UInt8", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")

_SLEEPER = "#include <windows.h>\nvoid start(void) { Sleep(INFINITE); }"
_DLL_ENTRY = "int start(void) { return 1; }"

_numbers = itertools.count()


@functools.cache
def faulty_fmu(*behaviours, fmi_version=2, step=1e-3):
    """Return the path of the FMU with these `BEHAVIOURS`. Its ports are u and y.

    The parameter `failure` takes one of `FAILURES`, by name or by its number from 1.
    """
    assert set(behaviours) <= BEHAVIOURS.keys(), behaviours
    entries = {
        "modelDescription.xml": _description(behaviours, fmi_version, step),
        "resources/marker": "The FMU looks for this file.",
    }
    if "sources" in behaviours:
        entries |= {f"sources/{path.name}": path.read_bytes() for path in SOURCES.iterdir()}
        if fmi_version == 3:
            files = "".join(f'<SourceFile name="{name}"/>' for name in _sources(3, True))
            entries["sources/buildDescription.xml"] = (
                '<fmiBuildDescription fmiVersion="3.0"><BuildConfiguration modelIdentifier='
                f'"Faulty"><SourceFileSet>{files}</SourceFileSet></BuildConfiguration>'
                "</fmiBuildDescription>"
            )
    if "windows" in behaviours:
        entries[library_entry(fmi_version, WINDOWS)] = _dll(fmi_version)
        if "spawns" in behaviours:
            entries["resources/sleeper.exe"] = _for_windows("sleeper.exe", _SLEEPER).read_bytes()
    elif "sources" not in behaviours:
        entries[library_entry(fmi_version)] = _library(fmi_version, "minimal" not in behaviours)
    name = "-".join([f"faulty{fmi_version}", *behaviours])
    return pack(entries, _folder() / str(next(_numbers)) / f"{name}.fmu")


@functools.cache
def linked_fmu(kind, load):
    """An FMU with the whole number `load` added to w, by a function that others also have.

    It lies in a "helper" library, or reads a "unique" symbol, or calls one with a "libc-name".
    """
    folder = _folder() / str(next(_numbers))
    folder.mkdir()

    def link(name, *arguments):
        # As a vendor would, without the flags by which our own builds bind their own symbols.
        command = [*find_compiler(), "-shared", "-fPIC", "-w", *arguments, "-lm", "-o", name]
        subprocess.run(command, cwd=folder, check=True)
        return (folder / name).read_bytes()

    entries = unpacked(faulty_fmu())
    helper = [SOURCES / "helper.c", f'-DAMOUNT="{load}"', f"-D{kind.upper().replace('-', '_')}"]
    if kind == "helper":
        name = "libplant.so"
        entries[library_entry().replace("Faulty.so", name)] = link(name, *helper)
        helper = ["-L.", "-lplant", "-Wl,-rpath,$ORIGIN"]
    sources = [SOURCES / name for name in _sources(2, True)]
    include = f"-I{fmpy_folder() / 'c-code'}"
    entries[library_entry()] = link("Faulty.so", "-DLINKED", include, *sources, *helper)
    return pack(entries, folder / f"{kind}{load}.fmu")


def linked_windows_fmu(load):
    """Like `linked_fmu` with a helper, which is a DLL."""
    function = f"__declspec(dllexport) double faulty_load(void) {{ return {load}; }}"
    helper = _for_windows("plant.dll", _DLL_ENTRY + function)
    entry = library_entry(2, WINDOWS)
    binaries = {entry: _dll(2, helper), entry.replace("Faulty", "Plant"): helper.read_bytes()}
    return pack(unpacked(faulty_fmu("windows")) | binaries, helper.with_name(f"helper{load}.fmu"))


def library_entry(fmi_version=2, platform=HERE):
    return f"binaries/{platform.folder(fmi_version)}/Faulty{platform.suffix}"


def unpacked(path):
    """Return an archive's entries, to change and `pack` again."""
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(entries, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in entries.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return path


def edited(source, path, *replacements):
    """Copy an FMU to `path`, with (old, new) replacements in its model description."""
    entries = unpacked(source)
    for old, new in replacements:
        assert old.encode() in entries["modelDescription.xml"], old
        new = new if isinstance(new, bytes) else new.encode()
        entries["modelDescription.xml"] = entries["modelDescription.xml"].replace(old.encode(), new)
    return pack(entries, path)


@functools.cache
def _folder():
    folder = Path(tempfile.mkdtemp(prefix="faulty-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _sources(fmi_version, complete):
    return ["model.c", f"fmi{fmi_version}.c", *(["optional.c"] if complete else [])]


@functools.cache
def _library(fmi_version, complete):
    out = _folder() / f"library{fmi_version}{complete}{LIBRARY_SUFFIX}"
    sources = [SOURCES / name for name in _sources(fmi_version, complete)]
    compile_library(sources, out, include_dirs=[fmpy_folder() / "c-code"], flags=["-O1"])
    return out.read_bytes()


@functools.cache
def _dll(fmi_version, *helpers):
    sources = [*(SOURCES / name for name in _sources(fmi_version, True)), *helpers]
    flags = [f"-I{fmpy_folder() / 'c-code'}", "-O1", "-w", *(["-DLINKED"] if helpers else [])]
    return _for_windows("Faulty.dll", _DLL_ENTRY, sources, flags).read_bytes()


def _for_windows(name, text, sources=(), flags=()):
    folder = _folder() / str(next(_numbers))
    folder.mkdir()
    (folder / "start.c").write_text(text)
    sources = [folder / "start.c", *sources]
    compile_for_windows(sources, folder / name, flags=flags)
    return folder / name


def _description(behaviours, version, step):
    def variable(name, reference, kind="Float64", outer="", inner="", children=""):
        head = f'name="{name}" valueReference="{reference}" {outer}'
        if version == 3:
            return f"<{kind} {head} {inner}>{children}</{kind}>"
        kind = {"Float64": "Real", "Int32": "Integer"}.get(kind, kind)
        return f"<ScalarVariable {head}><{kind} {inner}/></ScalarVariable>"

    def parameter(name, reference, kind, inner, children=""):
        variability = "tunable" if name == "w" and "tunable" in behaviours else "fixed"
        outer = f'causality="parameter" variability="{variability}"'
        return variable(name, reference, kind, outer, inner, children)

    is_input, is_output = 'causality="input"', 'causality="output"'
    time_unit = 'unit="h"' if "hours" in behaviours else ""
    variables = [
        variable("time", 0, outer='causality="independent"', inner=time_unit),
        variable("u", 1, outer=is_input, inner=f'start="{300 * ("divides" in behaviours)}"'),
        variable("y", 2, outer=is_output),
        variable("v", 3),
        variable("der(v)", 4, inner=f'derivative="{4 if version == 2 else 3}"'),
        variable("indicator", 17),
        variable("steps", 19),
        *(parameter(n, r, "Float64", f'start="{start}"') for n, (r, start) in PARAMETERS.items()),
        parameter("failure", 18, "Enumeration", 'declaredType="Failure" start="0"'),
    ]
    if "second-input" in behaviours:
        variables.append(variable("load", 26, outer=is_input, inner='start="0.5"'))
    if "calendar" in behaviours:
        variables.append(variable("clock", 29))
    if "metronome" in behaviours:
        variables.append(variable("evaluations", 27))
    if "input-clock" in behaviours:
        period = 'intervalVariability="constant" intervalDecimal="0.1" shiftDecimal="0.05"'
        variables.append(variable("sample", 28, "Clock", is_input, period))
    if "typed" in behaviours:
        kinds = INTEGER_TYPES if version == 3 else ("Int32",)
        variables += [parameter(k.lower(), 30 + i, k, 'start="0"') for i, k in enumerate(kinds)]
        variables.append(parameter("flag", 38, "Boolean", 'start="false"'))
    if "typed" in behaviours and version == 2:
        variables.append(parameter("text", 39, "String", 'start=""'))
        variables += [parameter(f"pair[{i}]", 30 + i, "Float64", 'start="0"') for i in (1, 2)]
    elif "typed" in behaviours:
        structural = 'causality="structuralParameter" variability="fixed"'
        variables += [
            parameter("text", 39, "String", "", '<Start value=""/>'),
            parameter("blob", 40, "Binary", "", '<Start value=""/>'),
            variable("u32", 20, "Float32", is_input, 'start="0"'),
            variable("y32", 21, "Float32", is_output),
            variable("us", 22, "Float64", is_input, 'start="0 0 0"', '<Dimension start="3"/>'),
            variable(
                "ys", 23, "Float64", is_output, "", '<Dimension start="2"/><Dimension start="3"/>'
            ),
            variable("size", 24, "UInt64", structural, 'start="2" max="16"'),
            parameter("weights", 25, "Float64", 'start="0 0"', '<Dimension valueReference="24"/>'),
        ]

    flags = 'modelIdentifier="Faulty"'
    flags += ' canGetAndSetFMUstate="true"' if version == 2 else ' canGetAndSetFMUState="true"'
    if {"ticking", "multiples"} & {*behaviours} and version == 3:
        flags += ' fixedInternalStepSize="0.01"'
    if "once" in behaviours:
        flags += ' canBeInstantiatedOnlyOncePerProcess="true"'
    if "exchange" in behaviours:
        side = "ModelExchange"
        flags += ' needsCompletedIntegratorStep="true"' if version == 3 else ""
    else:
        side = "CoSimulation"
        flags += f' canHandleVariableCommunicationStepSize="{int("fixed" not in behaviours)}"'
    items = "".join(f'<Item name="{n}" value="{i}"/>' for i, n in enumerate(("none", *FAILURES)))
    token, listed = " ".join(["faulty", *behaviours]), ""
    if version == 2:
        head = f'guid="{token}" numberOfEventIndicators="1"'
        types = f'<SimpleType name="Failure"><Enumeration>{items}</Enumeration></SimpleType>'
        structure = '<Outputs><Unknown index="3"/></Outputs>'
        structure += '<Derivatives><Unknown index="5"/></Derivatives>'
        if "sources" in behaviours:
            files = "".join(f'<File name="{name}"/>' for name in _sources(2, True))
            listed = f"<SourceFiles>{files}</SourceFiles>"
    else:
        head = f'instantiationToken="{token}"'
        types = f'<EnumerationType name="Failure">{items}</EnumerationType>'
        structure = '<Output valueReference="2"/><ContinuousStateDerivative valueReference="4"/>'
        structure += '<EventIndicator valueReference="17"/>'
    suggestion = f'stepSize="{step}"' if "fixed" in behaviours else ""
    start = 1.7e9 if "calendar" in behaviours else 0
    hour = (
        '<UnitDefinitions><Unit name="h"><BaseUnit s="1" factor="3600"/></Unit></UnitDefinitions>'
    )
    return "\n".join(
        [
            '<?xml version="1.0" encoding="UTF-8"?>',
            f'<fmiModelDescription fmiVersion="{version}.0" modelName="Faulty" {head}>',
            f"<{side} {flags}>{listed}</{side}>",
            f"{hour if time_unit else ''}<TypeDefinitions>{types}</TypeDefinitions>",
            f'<DefaultExperiment startTime="{start}" stopTime="{start + 1}" {suggestion}/>',
            "<ModelVariables>",
            *variables,
            "</ModelVariables>",
            f"<ModelStructure>{structure}</ModelStructure>",
            "</fmiModelDescription>",
        ]
    )
