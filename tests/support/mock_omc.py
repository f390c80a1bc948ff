"""A stand-in for omc that the real OMPython starts and talks to, over ZeroMQ on loopback.

It records each command in `commands.log` beside `bin/`, and `MOCK_OMC` names its misbehaviour.
"""

import os
import re
import sys
import tempfile
import time
from pathlib import Path

import zmq

MESSAGE = """{{record OpenModelica.Scripting.ErrorMessage
    info = record OpenModelica.Scripting.SourceInfo
    filename = "{file}",
    readonly = false,
    lineStart = 3,
    columnStart = 1,
    lineEnd = 3,
    columnEnd = 9
end OpenModelica.Scripting.SourceInfo;,
    message = "{text}",
    kind = .OpenModelica.Scripting.ErrorKind.translation,
    level = .OpenModelica.Scripting.ErrorLevel.{level},
    id = 7
end OpenModelica.Scripting.ErrorMessage;}}
"""


def install(home):
    """Write `home/bin/omc`."""
    program = home / "bin" / "omc"
    program.parent.mkdir(parents=True)
    program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -P "{__file__}" "{home}"\n')
    program.chmod(0o755)


def serve(home, fault):
    (home / "pid").write_text(str(os.getpid()))
    socket = zmq.Context().socket(zmq.REP)
    port_file = Path(tempfile.gettempdir()) / "openmodelica.port"
    port_file.write_text(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}")
    print(f"Created ZeroMQ Server.\nDumped server port in file: {port_file}", flush=True)
    pending, loaded = "{}\n", ""
    while True:
        command = socket.recv_string()
        name = command.partition("(")[0]
        quoted = re.findall(r'"([^"]*)"', command)
        if name == "getMessagesStringInternal":
            socket.send_string(pending)
            pending = "{}\n"
            continue
        with (home / "commands.log").open("a") as log:
            print(command, file=log)
        reply = "true"
        if name == "quit":
            return
        if name == "getVersion":
            reply = '"OpenModelica 1.26.9"'
        elif name == "cd":
            os.chdir(quoted[0] if quoted else ".")
            reply = f'"{Path.cwd()}"'
        elif name == "loadFile":
            loaded = quoted[0]
            (home / "loaded").write_text(
                " ".join(sorted(p.name for p in Path(loaded).parent.rglob("*")))
            )
        elif name in ("isModel", "isBlock", "isClass") and fault == "unknown":
            reply = "false"
        elif name == "buildModelFMU":
            if fault == "hang":
                time.sleep(600)
            if fault == "crash":
                sys.exit("Segmentation fault in the back end")
            fmu = Path(f"{quoted[2]}.fmu").absolute()
            fmu.write_text("made by the mock")
            reply = f'"{fmu}"'
            pending = MESSAGE.format(file="", text="Initial values are guessed.", level="warning")
        if fault == name:
            pending = MESSAGE.format(file=loaded, text=f"Trouble in {name}.", level="error")
        socket.send_string(reply + "\n")


if __name__ == "__main__":
    serve(Path(sys.argv[1]), os.environ.get("MOCK_OMC"))
