"""Fill in a template, as one file that opens offline."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from fmu_tools.text import printable
from passivenet_fmi.report import tables, wording
from passivenet_fmi.report.ports import MOST_PORTS_DRAWN

MOST_ROWS = 40


def render(template: str, **context: Any) -> str:
    # Only its script is needed, and importing the package would take longer than the page.
    package = find_spec("plotly")
    assert package is not None and package.origin is not None
    script = Path(package.origin).parent / "package_data" / "plotly.min.js"
    page = _environment().get_template(template)
    return page.render(context, plotly=script.read_text(encoding="utf-8"))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("passivenet_fmi.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters.update(
        number=wording.number, things=wording.count, sentence=wording.sentence
    )
    environment.globals.update(
        words=wording, tables=tables, most_rows=MOST_ROWS, most_ports=MOST_PORTS_DRAWN
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment
