"""The program of a child process: `python -m fmu_tools.processes.child FOLDER PARENT TIMEOUT`."""

import sys
from pathlib import Path

from fmu_tools.processes.session import serve

if __name__ == "__main__":
    serve(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
