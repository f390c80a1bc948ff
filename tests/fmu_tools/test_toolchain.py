import ctypes

import numpy as np
import pytest

from fmu_tools import toolchain
from fmu_tools.errors import InputError, RunError
from fmu_tools.export import build_fmu
from tests.support.modelica import simulate


def test_a_library_is_built_with_includes_and_defines(tmp_path):
    folder = tmp_path / "é -x"
    folder.mkdir()
    (folder / "base.h").write_text("#define BASE 40\n")
    (tmp_path / "a.c").write_text('#include "base.h"\nint answer(void) { return BASE + MORE; }\n')
    out = folder / f"-a{toolchain.library_suffix()}"
    toolchain.compile_library([tmp_path / "a.c"], out, include_dirs=[folder], defines=["MORE=2"])
    assert ctypes.CDLL(str(out)).answer() == 42
    assert {path.name for path in folder.iterdir()} == {"base.h", out.name}


def test_a_failure_carries_the_compilers_message_and_leaves_nothing(tmp_path):
    (tmp_path / "a.c").write_text("int f(void) { return undeclared_name; }\n")
    with pytest.raises(RunError, match=r"a\.c:1.*undeclared_name"):
        toolchain.compile_library([tmp_path / "a.c"], tmp_path / "a.so")
    assert [path.name for path in tmp_path.iterdir()] == ["a.c"]


def test_cc_may_hold_arguments_and_is_never_ignored(monkeypatch):
    compiler = toolchain.find_compiler()
    monkeypatch.setenv("CC", " ".join([*compiler, "-DEXTRA"]))
    assert toolchain.find_compiler() == [*compiler, "-DEXTRA"]
    monkeypatch.setenv("CC", "no-such-compiler")
    assert not toolchain.has_compiler()
    with pytest.raises(InputError, match="no-such-compiler"):
        toolchain.find_compiler()


@pytest.fixture
def no_system_compiler(tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path))


def test_ziglang_alone_exports_a_model(no_system_compiler):
    assert "ziglang" in toolchain.find_compiler()[0]
    result = simulate(build_fmu("PassiveNet.Agents.Vehicle").path, "y", u=1.0)
    assert result["y"] == pytest.approx(np.tanh(result["time"]), abs=1e-7)


def test_no_compiler_gives_the_command_that_installs_one(no_system_compiler, monkeypatch):
    monkeypatch.setattr(toolchain, "_zig", lambda: None)
    with pytest.raises(InputError, match="python -m pip install ziglang"):
        build_fmu("PassiveNet.Agents.Vehicle")
