"""The program of a child process: `python -m fmu_tools.processes.child FOLDER PARENT TIMEOUT`."""

import gc
import sys
from pathlib import Path

from fmu_tools.processes.session import serve


def _warm_up() -> None:
    """Do the slow imports, and any compiling, while the parent is busy with its own."""
    from fmu_tools.native.compiled import compiled_batch
    from fmu_tools.processes import jobs  # noqa: F401

    compiled_batch()
    # A shard is many long-lived objects, which frequent collections would only walk in vain.
    gc.freeze()
    gc.set_threshold(50_000)


if __name__ == "__main__":
    serve(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), _warm_up)
