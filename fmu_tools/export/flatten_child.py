"""Run as a script, in the folder of the staged sources: flatten one model with rumoca.

A process of its own keeps rumoca's panics, its memory and its ties to one thread from the caller.
"""

import json
import sys
from pathlib import Path


def main() -> None:
    import rumoca

    request = json.load(sys.stdin)
    entry = request["entry"]
    roots = ["libraries"] if Path("libraries").is_dir() else []
    if entry.endswith("/package.mo"):
        roots.append("source")
    try:
        model = rumoca.Session(roots=roots).load(entry, model=request["model"])
        Path("flat.json").write_text(model.to_json("flat", pretty=False), encoding="utf-8")
    except BaseException as error:  # a panic is no Exception
        failure = {"message": str(error), "file": None}
        for path in sorted(Path("source").rglob("*.mo")):
            for finding in rumoca.validate(path):
                if finding.rule == "syntax-error" and not failure["file"]:
                    failure = {"message": finding.message, "file": path.as_posix()}
        Path("failure.json").write_text(json.dumps(failure), encoding="utf-8")


if __name__ == "__main__":
    main()
