"""How the built-in exporter says no."""

from fmu_tools.errors import InputError

Span = tuple[int, int]  # bytes of the plain text that rumoca gets

USE_OPENMODELICA = (
    "Install OpenModelica, which exports the whole language, and build with the back end "
    "'auto' or 'openmodelica'."
)


class Refusal(InputError):
    """The built-in exporter cannot export this model, and OpenModelica might."""
