"""Compile and link an FMU's sources by their recipe."""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

from fmu_tools.errors import InputError, RunError
from fmu_tools.files import whole_file
from fmu_tools.reading.host import LIBRARY_SUFFIX, fmpy_folder
from fmu_tools.reading.recipe import Recipe
from fmu_tools.toolchain import compile_library, compile_object

# Other options stay with the compiler: at the link, -ffast-math would change the whole process.
_FOR_THE_LINKER = ("-l", "-Wl,", "-pthread", "-fopenmp")
_NO_LIBRARY = re.compile(r"""(?:cannot find -l|not found for -l|system library ['"])([^\s:'"]+)""")
_NO_CPP = re.compile(r"cannot execute .cc1plus|cannot find -lstdc\+\+")


def build(recipe: Recipe, files: Path, out: Path) -> None:
    """Build the FMU that is unpacked in `files` into the shared library `out`."""
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".objects-", dir=out.parent) as scratch:
            objects = _compile(recipe, files / "sources", Path(scratch))
            compile_library(objects, out, libraries=_libraries(recipe, out.parent, bool(objects)))
    except RunError as error:
        if _NO_CPP.search(error.cause):
            cause, remedy = "they are in C++, and the compiler is for C alone", "Install g++."
        elif missing := _NO_LIBRARY.search(error.cause):
            cause = f"they need the library {missing[1]!r}, which is not on this machine"
            remedy = "Install its development package, or add its folder to LIBRARY_PATH."
        else:
            raise
        raise InputError(cause, place=str(files), remedy=remedy) from error
    except OSError as error:
        raise InputError(
            f"the cache cannot be written: {error.strerror}",
            place=str(out.parent),
            remedy="Set PASSIVENET_CACHE to a folder that has room and can be written.",
        ) from error


def _compile(recipe: Recipe, folder: Path, scratch: Path) -> list[Path]:
    objects: list[Path] = []
    for group in recipe.sets:
        for file in group.files:
            objects.append(scratch / f"{len(objects)}-{file.stem}.o")
            compile_object(
                file,
                objects[-1],
                include_dirs=[folder, *group.include_dirs, fmpy_folder() / "c-code"],
                defines=group.defines,
                # Before GCC 10, a header could define a variable for all files that include it.
                flags=["-fcommon", *group.language_options(file), *group.options],
                folder=folder,
            )
    return objects


def _libraries(recipe: Recipe, beside: Path, has_objects: bool) -> list[str]:
    """Return the linker's arguments. Shared libraries are copied to lie `beside` the result."""
    held = [str(path.absolute()) for path in recipe.libraries]
    shared = [path for path in recipe.libraries if LIBRARY_SUFFIX in path.suffixes]
    for folder in {path.parent for path in shared}:
        for helper in folder.glob(f"*{LIBRARY_SUFFIX}*"):
            with whole_file(beside / helper.name) as partial:
                shutil.copy(helper, partial)
    # Not every compiler reads LIBRARY_PATH, and the loader would not look there by itself.
    folders = os.environ.get("LIBRARY_PATH", "").split(os.pathsep) if recipe.external else []
    searched = [Path(folder).absolute() for folder in folders if folder]
    arguments = [f"-L{folder}" for folder in searched]
    arguments += [f"-Wl,-rpath,{folder}" for folder in searched if sys.platform != "win32"]
    arguments += [f"-l{name}" for name in recipe.external]
    for group in recipe.sets:
        arguments += [option for option in group.options if option.startswith(_FOR_THE_LINKER)]
    if any(group.is_cpp(file) for group in recipe.sets for file in group.files):
        arguments.append("-lc++" if sys.platform == "darwin" else "-lstdc++")
    if sys.platform != "linux":
        return [*held, *arguments]
    # Libraries may need each other in any order, and one may hold the FMI functions themselves.
    if not has_objects:
        held = ["-Wl,--whole-archive", *held, "-Wl,--no-whole-archive"]
    elif len(held) > 1:
        held = ["-Wl,--start-group", *held, "-Wl,--end-group"]
    return [*held, *arguments, "-Wl,-rpath,$ORIGIN", "-Wl,-z,defs", "-ldl", "-lpthread"]
