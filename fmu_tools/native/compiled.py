"""Compile the batch step on first use, so that the wheel stays pure Python."""

import ctypes
import functools
import hashlib
import logging
import shutil
import tempfile
from pathlib import Path

from fmu_tools.errors import PassivenetError
from fmu_tools.files import cache_folder, whole_file
from fmu_tools.reading.binaries import LIBRARY_SUFFIX, PLATFORM

_FOLDER = Path(__file__).parent
_SOURCES = ("batch.c", "exchange.c")


@functools.cache
def compiled_batch() -> ctypes.CDLL | None:
    """Return the library with the batch step, or None, with a warning, where there is none."""
    code = b"".join((_FOLDER / name).read_bytes() for name in (*_SOURCES, "batch.h"))
    name = f"batch-{hashlib.sha256(code).hexdigest()[:16]}-{PLATFORM}{LIBRARY_SUFFIX}"
    try:
        path = cache_folder("native") / name
        if not path.is_file():
            _compile(path)
        return ctypes.CDLL(str(path))
    except PassivenetError as error:
        reason = f"{error.cause}. {error.remedy}"
    except OSError as error:
        reason = str(error)
    logging.getLogger(__name__).warning(
        "FMUs are stepped through FMPy, which gives the same numbers more slowly, because the "
        "native batch step cannot be built: %s",
        reason,
    )
    return None


def _compile(path: Path) -> None:
    from fmu_tools.toolchain import compile_library

    # Built in the child's scratch folder, so that a kill leaves nothing in the cache.
    with tempfile.TemporaryDirectory() as scratch:
        built = Path(scratch) / path.name
        # Fused multiply-adds would round differently from the Python path.
        compile_library([_FOLDER / name for name in _SOURCES], built, flags=["-ffp-contract=off"])
        with whole_file(path) as partial:
            shutil.copy(built, partial)
