"""The cache folder, and files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path

from fmu_tools.errors import InputError


def cache_folder(part: str) -> Path:
    """Return the folder `part` of the user's cache, or of `PASSIVENET_CACHE`, creating it."""
    root = os.environ.get("PASSIVENET_CACHE") or user_cache_path("passivenet-fmi", appauthor=False)
    folder = Path(root).absolute() / part
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"the cache folder cannot be created: {error.strerror}",
            place=str(folder),
            remedy="Set PASSIVENET_CACHE to a folder that you can write to.",
        ) from error
    return folder


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only if the block ends without an error."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
