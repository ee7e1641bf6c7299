"""Hatchling's hook that compiles the kernels for the host, as one library that ctypes loads.

It uses the machine's GCC or Clang, or else Zig's Clang from PyPI. In the environment,
``CXX`` names a compiler, ``GPUMATCH_TARGET`` one of ``TARGETS`` to build for with Zig, and
``GPUMATCH_SANITIZE`` asks for AddressSanitizer and UBSan.
"""

import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNELS = Path(__file__).parent
ZIG = "ziglang>=0.17,<0.18"
# A wheel's platform, and Zig's name for it.
TARGETS = {
    "win_amd64": "x86_64-windows-gnu",
    "manylinux_2_17_x86_64": "x86_64-linux-gnu.2.17",
    "manylinux_2_17_aarch64": "aarch64-linux-gnu.2.17",
}
INSTRUCTION_SETS: dict[str, list[str]] = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma", "-mbmi2", "-mpopcnt"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mfma", "-mbmi2", "-mpopcnt"],
}
FLAGS = [
    *("-std=c++17", "-O3", "-DNDEBUG", "-fPIC", "-fvisibility=hidden", "-pthread"),
    *("-ffp-contract=off", "-fno-math-errno"),  # so that results round as NumPy's and a GPU's do
    *("-Wall", "-Wextra", "-Wno-psabi"),  # strips are only passed to inlined functions
]
SANITIZERS = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
TRIAL = "#include <thread>\nint main() { if constexpr (sizeof(int)) std::thread([] {}).join(); }"


@cache
def own_compiler() -> list[str] | None:
    """The machine's compiler, if it suits. GCC for Windows does not: it misaligns AVX's spills."""
    if os.environ.get("GPUMATCH_TARGET") or sys.platform == "win32":
        return None
    for name in filter(None, [os.environ.get("CXX"), "c++", "g++", "clang++"]):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "trial.cpp").write_text(TRIAL)
            command = [*shlex.split(name), *FLAGS, "trial.cpp"]
            try:
                subprocess.run(command, cwd=folder, check=True, capture_output=True)
            except (OSError, subprocess.CalledProcessError):
                continue
        return shlex.split(name)
    return None


def compiler_for(wheel_platform: str) -> list[str]:
    """The command. Zig must be told a target, or it would build for this very processor."""
    if compiler := own_compiler():
        return compiler
    zig = [sys.executable, "-m", "ziglang", "c++", "-s"]  # without symbols for debugging
    if target := TARGETS.get(re.sub("^linux_", "manylinux_2_17_", wheel_platform)):
        return [*zig, "-target", target]
    return [*zig, "-mcpu=baseline"]


def table_of_kernels() -> str:
    """The text of entries.h. It comes from the source, so that a new kernel needs no entry."""
    source = "".join(path.read_text("utf-8") for path in sorted(KERNELS.glob("*/*.cu*")))
    names = re.findall(r"\n(?:SPREAD_)?KERNEL ([a-z_]+)", source)
    return "".join(f"ENTRY({name}),\n" for name in names)


def build_library(folder: Path, wheel_platform: str) -> Path:
    """Compile the kernels once for each instruction set, and link them with the host's code."""
    command = [*compiler_for(wheel_platform), *FLAGS, f"-I{folder}"]
    if os.environ.get("GPUMATCH_SANITIZE"):
        command += SANITIZERS
    is_x86 = wheel_platform.endswith(("x86_64", "amd64"))
    if is_x86:
        command.append("-DDISPATCH_X86")
    (folder / "entries.h").write_text(table_of_kernels())

    host = KERNELS / "host"
    jobs = {
        name: [*flags, f"-DENTRIES=ENTRIES_{name}", str(host / "kernels.cpp")]
        for name, flags in INSTRUCTION_SETS.items()
        if is_x86 or not flags
    }
    jobs |= {name: [str(host / f"{name}.cpp")] for name in ("queue", "select", "confidence")}
    commands = [[*command, "-c", *job, "-o", f"{name}.o"] for name, job in jobs.items()]
    run = partial(subprocess.run, cwd=folder, check=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(run, commands))
    library = "host.dll" if wheel_platform.startswith("win") else "libhost.so"
    run([*command, "-w", "-shared", *(f"{name}.o" for name in jobs), "-o", library])
    return folder / library


class KernelsHook(BuildHookInterface):  # type: ignore[type-arg]
    """Adds the package ``gpumatch_kernels`` to a wheel, which then serves every Python."""

    def dependencies(self) -> list[str]:
        return [] if own_compiler() else [ZIG]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = re.sub(r"[-.]", "_", sysconfig.get_platform())
        wheel_platform = os.environ.get("GPUMATCH_TARGET") or here
        if wheel_platform not in {here, *TARGETS}:
            raise ValueError(f"GPUMATCH_TARGET must be one of {', '.join(TARGETS)}")
        self._folder = tempfile.TemporaryDirectory()
        library = build_library(Path(self._folder.name), wheel_platform)
        sources = [KERNELS / "__init__.py", *KERNELS.glob("*/*.cu*")]
        files = {path: path.relative_to(KERNELS).as_posix() for path in sources}
        for path, name in (files | {library: library.name}).items():
            build_data["force_include"][str(path)] = f"gpumatch_kernels/{name}"
        build_data.update(pure_python=False, tag=f"py3-none-{wheel_platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
