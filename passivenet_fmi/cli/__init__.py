"""The command line. Each command is a thin call into the library, which it imports late."""

import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `passivenet`, and exit with its status."""
    from passivenet_fmi.cli.commands import app
    from passivenet_fmi.cli.process import guarded
    from passivenet_fmi.report.invocation import Invocation, invoked

    given = list(sys.argv[1:] if arguments is None else arguments)
    with guarded(given), invoked(Invocation(tuple(given))):
        app(given or ["--help"], prog_name="passivenet")
