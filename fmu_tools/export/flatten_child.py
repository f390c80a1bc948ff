"""Run as a script, in the folder of the plain model: flatten it with rumoca.

A process of its own keeps rumoca's panics, its memory and its ties to one thread from the caller.
"""

import json
import os
import sys
from pathlib import Path


def main() -> None:
    import rumoca

    # rumoca would keep a cache under the user's home.
    os.environ.update(dict.fromkeys(("XDG_CACHE_HOME", "HOME", "LOCALAPPDATA"), str(Path.cwd())))
    # The plain model is complete. rumoca would parse every library on this path.
    os.environ.pop("MODELICAPATH", None)
    try:
        model = rumoca.Session().load("Plain.mo", model=sys.stdin.read())
        Path("flat.json").write_text(model.to_json("flat", pretty=False), encoding="utf-8")
    except BaseException as error:  # a panic is no Exception
        syntax = [f.message for f in rumoca.validate("Plain.mo") if f.rule == "syntax-error"]
        failure = {"message": syntax[0] if syntax else str(error), "is_syntax": bool(syntax)}
        Path("failure.json").write_text(json.dumps(failure), encoding="utf-8")


if __name__ == "__main__":
    main()
