"""A stand-in for omc that runs our scripts, with the habits that OpenModelica 1.26 has shown.

It is offline, refuses to serve as root, refuses FMI 3, needs a compiler, cmake, make and zip, and
answers in the source's own bytes. It tries to download any library that it lacks, and loses its
messages if `getErrorString()` is an argument.

It records each command in `commands.log` beside `bin/`. `MOCK_OMC` names a further misbehaviour.
The FMU that it "builds" is the file `made.fmu` there, if there is one.
"""

import os
import re
import shutil
import sys
import time
from pathlib import Path

_BUILDING = "Error: Error building simulator. Build log:"
# What omc says where each is missing.
TOOLS = {
    "cmake": "[/build/SimCodeUtil.mo:9:5-9:8:writable] Error: Internal error Failed to get "
    "version from cmake",
    "make": f"{_BUILDING} /bin/sh: 1: make: not found",
    "omc-cc": f"{_BUILDING} cmd: cmake -DCMAKE_C_COMPILER='omc-cc' ..\nCMake Error at line 8",
    "zip": f"{_BUILDING} cmd: zip -r M.fmu *\n/bin/sh: 1: zip: not found",
}
_OFFLINE = "Error: Failed to download package index.\n"


def install(home):
    """Write `home/bin/omc`, and stand-ins for the tools that it needs."""
    (home / "bin").mkdir(parents=True)
    for name in "omc", *TOOLS:
        program = home / "bin" / name
        program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -P "{__file__}" "{home}" "$@"\n')
        program.chmod(0o755)


class Compiler:
    def __init__(self, home, fault):
        self.home, self.fault = home, fault
        self.loaded, self.messages = {}, []
        self.options = self.said = ""

    def complain(self, text, level="Error"):
        self.messages.append(f"[{list(self.loaded)[-1]}:3:1-3:9:writable] {level}: {text}\n")

    def load(self, path, command):
        text = self.loaded[path] = Path(path).read_text(encoding="utf-8")
        names = sorted(p.name for p in Path(path).parent.rglob("*"))
        (self.home / "loaded").write_text(" ".join(names))
        if "uses(" in text and "uses=false" not in command:
            self.messages.append(_OFFLINE)

    def build(self, version, kinds, prefix):
        own, everything = list(self.loaded.values())[-1], "".join(self.loaded.values())
        unknown = [
            name
            for name in re.findall(r"\b(?:Modelica|Other)\.\w+", own)
            if f"package {name.partition('.')[2]}" not in everything
        ]
        wanted = re.findall(r"uses\((\w+)", everything)
        if "--loadMissingLibraries=false" not in self.options:
            wanted += [name.partition(".")[0] for name in unknown]
        self.messages += [_OFFLINE for name in wanted if f"package {name}" not in everything]
        if self.fault == "hang":
            time.sleep(600)
        if self.fault == "crash":
            sys.exit("Segmentation fault in the back end")
        if version != "2.0":
            self.messages.append(f"Error: Unknown FMU version {version}.\n")
        elif unknown:
            self.complain(f"Class {unknown[0]} not found in scope M.")
        elif lacking := [said for tool, said in TOOLS.items() if not shutil.which(tool)]:
            self.messages.append(f"{lacking[0]}\n")
        elif self.fault != "buildModelFMU":
            made = self.home / "made.fmu"
            data = made.read_bytes() if made.exists() else b"made by the mock"
            Path(f"{prefix}.fmu").write_bytes(data)
            self.messages.append("Notification: Building.\nWarning: Initial values are guessed.\n")

    def run(self, script):
        is_skipping = False
        for command in map(str.strip, script.splitlines()):
            name = command.partition("(")[0]
            found = re.findall(r'"((?:[^"\\]|\\.)*)"', command)
            quoted = [re.sub(r"\\(.)", r"\1", text) for text in found]
            if name in ("if isModel", "end if;"):
                is_skipping = name == "if isModel" and self.fault == "unknown"
            if is_skipping:
                continue
            with (self.home / "commands.log").open("a", encoding="utf-8") as log:
                print(command, file=log)
            if name == "loadFile":
                self.load(quoted[0], command)
            elif name == "buildModelFMU":
                self.build(*quoted)
            elif name == "setCommandLineOptions":
                self.options += quoted[0]
            elif name == "writeFile":
                text = "" if "getErrorString" in command else self.said
                Path(quoted[0]).write_bytes(text.encode(errors="surrogateescape"))
            if "getErrorString" in command:
                self.said, self.messages = "".join(self.messages), []
            if name == self.fault:  # the second letter is cut in half
                self.complain(f"Trouble in {name}: ö\udcc3.")


if __name__ == "__main__":
    home, script = Path(sys.argv[1]), sys.argv[-1]
    (home / "pid").write_text(str(os.getpid()))
    if not script.endswith(".mos"):
        sys.exit("You are trying to run OpenModelica as a server using the root user.")
    Compiler(home, os.environ.get("MOCK_OMC")).run(Path(script).read_text(encoding="utf-8"))
