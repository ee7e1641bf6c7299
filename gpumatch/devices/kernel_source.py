"""The kernels as a GPU gets them, and compiling them with no GPU at hand."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

from ..errors import GpumatchError, import_extra
from .host_library import kernel_folder

# In the order in which they build on each other, as in kernels/host/kernels.cpp.
FILES = (
    "devices/lanes.cuh",
    "devices/strips.cuh",
    "devices/loops.cuh",
    "devices/scan.cu",
    "devices/sort.cu",
    "matching/common.cuh",
    "matching/order.cu",
    "matching/cull.cu",
    "matching/traverse.cu",
    "matching/cross.cu",
    "matching/segment.cu",
    "matching/enumerate.cu",
    "matching/narrow.cu",
    "matching/sheets.cu",
    "matching/depths.cu",
    "matching/expand.cu",
    "matching/fit.cu",
    "matching/ranking.cu",
    "matching/beliefs.cu",
    "reconstruction/images.cu",
    "reconstruction/spots.cu",
    "reconstruction/particles.cu",
    "reconstruction/streaks.cu",
    "reconstruction/peaks.cu",
    "reconstruction/duplicates.cu",
    "tracking/neighbours.cu",
    "tracking/local_fit.cu",
    "tracking/steps.cu",
    "tracking/smoothing.cu",
)
OPTIONS = ("--fmad=false",)  # so that the fit rounds as it does on the host
ADDED_BY_CUPY = ("--std=c++17", "--device-as-default-execution-space", "-ftz=true")


@cache
def source() -> str:
    """One string, since CuPy's cache does not notice a change in an included file."""
    return "".join(
        f'#line 1 "{name}"\n' + (kernel_folder() / name).read_text("ascii") for name in FILES
    )


@dataclass(frozen=True)
class Usage:
    """What one kernel needs of a GPU."""

    registers: int
    stack: int  # bytes of local memory
    spills: int  # bytes stored and loaded


@dataclass(frozen=True)
class Compiled:
    """NVRTC's output."""

    ptx: str
    log: str

    def usage(self) -> dict[str, Usage]:
        """What the assembler reported per kernel. Empty for a ``compute_`` target."""
        pattern = (
            r"Function properties for (\w+)\s.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
            r"(\d+) bytes spill loads.*?Used (\d+) registers"
        )
        return {
            name: Usage(int(registers), int(stack), int(stores) + int(loads))
            for name, stack, stores, loads, registers in re.findall(pattern, self.log, re.DOTALL)
        }


def nvrtc_call(name: str, *arguments: Any) -> Any:
    """Call NVRTC through cuda-python, which returns a status before the results."""
    nvrtc = import_extra("cuda.bindings.nvrtc", "cuda12")
    try:
        status, *results = getattr(nvrtc, name)(*arguments)
    except RuntimeError as error:
        raise GpumatchError(
            f"NVRTC cannot be loaded; install the cuda12 or cuda13 extra: {error}"
        ) from error
    if int(status) and name != "nvrtcCompileProgram":
        raise GpumatchError(f"{name} failed with {status!r}")
    if len(results) == 1:
        return results[0]
    return results or int(status)


def compile_for(
    target: str, code: str | None = None, options: tuple[str, ...] = OPTIONS
) -> Compiled:
    """Compile as CuPy would, for a target such as ``sm_80``."""
    supported = nvrtc_call("nvrtcGetSupportedArchs")
    parts = re.fullmatch(r"(?:sm|compute)_(\d+)", target)
    if not parts or int(parts[1]) not in supported:
        raise ValueError(
            f"this NVRTC cannot target {target!r}; it has {', '.join(f'sm_{n}' for n in supported)}"
        )
    flags = [*options, *ADDED_BY_CUPY, f"-arch={target}", "--ptxas-options=-v"]
    program = nvrtc_call(
        "nvrtcCreateProgram", (code or source()).encode(), b"gpumatch.cu", 0, [], []
    )

    def text(part: str) -> str:
        # Not bytes: Python shares those of length 1.
        buffer = bytearray(nvrtc_call(f"nvrtcGet{part}Size", program))
        nvrtc_call(f"nvrtcGet{part}", program, buffer)
        return buffer.rstrip(b"\0").decode()

    try:
        if nvrtc_call(
            "nvrtcCompileProgram", program, len(flags), [flag.encode() for flag in flags]
        ):
            raise GpumatchError(f"the kernels do not compile for {target}:\n{text('ProgramLog')}")
        return Compiled(text("PTX"), text("ProgramLog"))
    finally:
        nvrtc_call("nvrtcDestroyProgram", program)
