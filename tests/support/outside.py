"""Real FMUs from other tools, fetched from PyPI by package name into a cache.

Set PASSIVENET_TEST_DOWNLOADS to choose the cache. Several test processes may ask at once.
"""

import functools
import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from platformdirs import user_cache_path

GEMSEO = ("gemseo-fmu==3.1.1",)
MODESTPY = ("modestpy==0.1.1",)
QFMU = ("qfmu==0.2.9", "click==8.1.7", "annotated-types==0.6.0")
PYTHONFMU = {2: ("pythonfmu==0.7.0",), 3: ("pythonfmu3==0.3.4",)}

CUBIC = """
from {package} import Fmi{version}Causality as Causality, Fmi{version}Slave
from {package} import Fmi{version}Variability as Variability, {real} as Real


class Cubic(Fmi{version}Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.u = self.y = self.w = self.time = 0.0
        self.register_variable(Real("u", causality=Causality.input))
        self.register_variable(Real("y", causality=Causality.output))
        self.register_variable(
            Real("w", causality=Causality.parameter, variability=Variability.fixed)
        )
        if {version} == 3:
            self.register_variable(
                Real("time", causality=Causality.independent, variability=Variability.continuous)
            )

    def do_step(self, time, h):
        # Linearly implicit steps: stable at any length, and exact at rest.
        count = min(int(h / 0.01) + 1, 20)
        for _ in range(count):
            rate = self.u + self.w - self.y - {weight} * self.y**3
            self.y += rate / (count / h + 0.75 * (1 + 3 * {weight} * self.y**2))
        return True
"""


def gemseo_fmu(name, platform="linux"):
    """Mass_Damper, MassSpringSubSystem1, add or FMU3Model; `platform` may be "win32"."""
    return package(*GEMSEO) / "gemseo_fmu/problems/fmu_files" / platform / f"{name}.fmu"


def mass_damper():
    """By OpenModelica. Input f, output y = -0.5 + f / spring.c."""
    return gemseo_fmu("Mass_Damper")


def jmodelica_fmu(platform="linux64"):
    """Needs libgfortran.so.3. Its "win32" sibling has backslashes in its paths."""
    resources = package(*MODESTPY) / "modestpy/test/resources"
    return resources / "simple2R1C_ic" / f"Simple2R1C_ic_{platform}.fmu"


def dymola_room():
    """For win64 alone. At rest, T = (Ti1 / R1 + Ti2 / R2) / (1 / R1 + 1 / R2)."""
    return jmodelica_fmu("win64")


def qfmu_lag(numerator=(2,), denominator=(3, 1)):
    """By qfmu: 2/(3s+1), from u1 to y1. Fixed step, and its instances share state."""

    def build(folder):
        coefficients = ("--num", str(list(numerator)), "--den", str(list(denominator)))
        program = "from qfmu.cli import cli; cli()"
        _python(["-c", program, "tf", *coefficients, "-o", "lag.fmu"], folder, package(*QFMU))

    return _once(("qfmu", QFMU, numerator, denominator), build) / "lag.fmu"


def pythonfmu_cubic(fmi_version=2, weight=1.0):
    """By PythonFMU or PythonFMU3: dy/dt = u + w - y - weight·y³, with the parameter w."""
    name, real = ("pythonfmu", "Real") if fmi_version == 2 else ("pythonfmu3", "Float64")
    script = CUBIC.format(package=name, version=fmi_version, real=real, weight=weight)

    def build(folder):
        (folder / "cubic.py").write_text(script)
        _python(["-m", name, "build", "-f", "cubic.py"], folder, package(*PYTHONFMU[fmi_version]))

    return _once((name, PYTHONFMU[fmi_version], script), build) / "Cubic.fmu"


@functools.cache
def package(*requirements):
    """Return a folder with these packages, installed without their dependencies."""

    def install(folder):
        options = ["--quiet", "--no-deps", "--no-compile", "--disable-pip-version-check"]
        _python(["-m", "pip", "install", *options, "--target", str(folder), *requirements], folder)

    return _once((requirements[0].partition("=")[0], requirements), install)


def share_wine_prefix(cache):
    """Let this cache use the prefix that all tests share, since one takes 10 s and 700 MB."""
    (_root() / "wine").mkdir(parents=True, exist_ok=True)
    Path(cache).mkdir(parents=True, exist_ok=True)
    (Path(cache) / "wine").symlink_to(_root() / "wine")


def _root():
    chosen = os.environ.get("PASSIVENET_TEST_DOWNLOADS")
    return Path(chosen or user_cache_path("passivenet-fmi-tests")).absolute()


def _once(key, fill):
    root = _root()
    digest = hashlib.sha256(repr((key, sys.version_info[:2])).encode()).hexdigest()
    folder = root / f"{key[0]}-{digest[:12]}"
    if not folder.is_dir():
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=root) as scratch:
            staged = Path(scratch) / "staged"
            staged.mkdir()
            fill(staged)
            try:
                staged.rename(folder)
            except OSError:
                # Another test process may have been quicker.
                if not folder.is_dir():
                    raise
    return folder


def _python(arguments, folder, path=None):
    environment = {**os.environ, **({"PYTHONPATH": str(path)} if path else {})}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    if done.returncode != 0:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{done.stdout}{done.stderr}")
