"""Measure speed and scale, and print each figure against its target as Markdown."""

import argparse
import logging
import os
import tempfile
from pathlib import Path

from benchmarks import jobs, masters, probing
from benchmarks.bench import Bench
from benchmarks.peers import install_peers
from benchmarks.report import hardware, update_page

PARTS = {
    "stepping": masters.stepping,
    "starting": masters.starting,
    "commands": jobs.commands,
    "grid": jobs.grid,
    "workers": probing.workers,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument("--page", type=Path, help="also replace the figures in this manual page")
    parser.add_argument("--trial", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--peers", type=Path, help="a Python that has the peers; skips installing")
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%X")
    logging.getLogger("benchmarks").setLevel(logging.INFO)

    def show(name: str, markdown: str) -> None:
        print(f"## {name.capitalize()}\n\n{markdown}\n", flush=True)
        if options.page:
            update_page(options.page, name, markdown)

    peer_python = options.peers or install_peers()
    with tempfile.TemporaryDirectory(prefix="passivenet-benchmark-") as folder:
        os.environ["PASSIVENET_CACHE"] = str(Path(folder) / "cache")
        bench = Bench(Path(folder), peer_python, trial=options.trial)
        show("hardware", hardware())
        for name in options.parts or PARTS:
            show(name, PARTS[name](bench).markdown())


if __name__ == "__main__":
    main()
