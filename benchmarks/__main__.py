"""Measure speed and scale, and print the figures as Markdown."""

import argparse
import logging
import os
import tempfile
import time
from pathlib import Path

from benchmarks import jobs, masters, ports, probing, scripts, wine
from benchmarks.bench import Bench
from benchmarks.peers import install_peers
from benchmarks.report import hardware, update_page

log = logging.getLogger("benchmarks")

# Each gives the paragraphs and tables of one block of docs/performance.md.
SECTIONS = {
    "hardware": lambda _: [hardware()],
    "solvers": jobs.solvers,
    "steps": masters.steps,
    "adaptive": masters.adaptive,
    "stepping": masters.stepping,
    "starting": masters.starting,
    "commands": jobs.commands,
    "deployment": jobs.deployment,
    "lost-edges": scripts.lost_edges,
    "signals": scripts.signals,
    "ports": ports.ports,
    "grid": jobs.grid,
    "solver-grid": jobs.solver_grid,
    "workers": probing.workers,
    "wine": wine.warm_runs,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    choices = ", ".join(SECTIONS)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of: {choices}")
    parser.add_argument("--page", type=Path, help="also replace those sections' figures there")
    parser.add_argument("--trial", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--peers", type=Path, help="a Python that has the peers; skips installing")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {choices}")
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%X")
    log.setLevel(logging.INFO)

    peer_python = options.peers or install_peers()
    with tempfile.TemporaryDirectory(prefix="passivenet-benchmark-") as folder:
        os.environ["PASSIVENET_CACHE"] = str(Path(folder) / "cache")
        bench = Bench(Path(folder), peer_python, trial=options.trial)
        for name in options.sections or SECTIONS:
            began = time.perf_counter()
            markdown = "\n\n".join(SECTIONS[name](bench))
            log.info("The section %s took %.0f s", name, time.perf_counter() - began)
            print(f"## {name.capitalize()}\n\n{markdown}\n", flush=True)
            if options.page:
                update_page(options.page, name, markdown)


if __name__ == "__main__":
    main()
