"""``gpumatch doctor``."""

import argparse
import math
import platform
import re
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

from .. import synthetic
from ..devices import cards, cpu, host_library, kernel_source
from ..errors import CudaUnavailable, GpumatchError, import_extra
from ..matcher import Matcher
from ..matches import Matches
from ..matching.rules import SharedVoxel
from ..reconstructor import Reconstructor
from ..version import __version__
from . import shell

PACKAGES = r"numpy|pyarrow|h5py|mpi4py|cupy.*|cuda-(python|bindings)|nvidia-cuda-(nvrtc|runtime).*"

PARTICLES = 20_000  # in the comparison; a second's work on a CPU
FLAWS = 0.03  # the share of missed rays and of spurious ones, so that triples are searched too
LEAST_ZOOM = 0.1  # of the images, which then still have several tiles


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--compile", metavar="TARGET", help="only compile for a target such as sm_80; needs no GPU"
    )
    parser.add_argument(
        "--particles", type=shell.count, default=PARTICLES, metavar="N", help="in the comparison"
    )


def main(options: argparse.Namespace) -> int:
    if options.compile:
        _compile(options.compile)
        return 0
    print(f"gpumatch {__version__}, Python {platform.python_version()}, {platform.platform()}")
    names = {
        each.name.lower().replace("_", "-"): each.version
        for each in metadata.distributions()
        if each.name
    }
    print(
        ", ".join(f"{name} {names[name]}" for name in sorted(names) if re.fullmatch(PACKAGES, name))
    )
    for name, describe in ("NVRTC", _nvrtc), ("driver", _driver):
        try:
            print(f"{name}: {describe()}")
        except GpumatchError as error:
            print(f"{name}: {error}")
    print("numpy back end: available")
    print(f"cpu back end: available, {host_library.usable_cores()} cores, {cpu.instruction_set()}")
    try:
        count = cards.count_cards(cards.import_cupy())
        sound = True
        print(f"cuda back end: {count} device(s), compared with the CPU below")
    except CudaUnavailable as error:
        count = 0
        sound = not error.gpu_present
        print(f"cuda back end: unavailable: {error}")
    return 0 if _compare(options.particles, count) and sound else 1


def _compile(target: str) -> None:
    """Print what each kernel needs on a target."""
    if not target.startswith("sm_"):
        raise ValueError(f"--compile takes a target such as sm_80, not {target!r}")
    usage = kernel_source.compile_for(target).usage()
    print(f"compiled for {target} with NVRTC {_nvrtc()}; nothing was run")
    print(f"{'kernel':<18}{'registers':>10}{'stack':>7}{'spills':>8}")
    for name, used in sorted(usage.items()):
        print(f"{name:<18}{used.registers:>10}{used.stack:>7}{used.spills:>8}")


def _nvrtc() -> str:
    return ".".join(map(str, kernel_source.nvrtc_call("nvrtcVersion")))


def _driver() -> str:
    """Asks the driver itself, which works even where CuPy does not."""
    driver = import_extra("cuda.bindings.driver", "cuda12")

    def ask(name: str, *arguments: object) -> Any:
        try:
            status, *results = getattr(driver, name)(*arguments)
        except RuntimeError as error:
            raise GpumatchError("not found") from error
        if int(status):
            raise GpumatchError(f"{name} fails with {status!r}")
        return results[0] if results else None

    lines = [f"supports CUDA {cards.version_text(ask('cuDriverGetVersion'))}"]
    ask("cuInit", 0)
    for number in range(ask("cuDeviceGetCount")):
        card = ask("cuDeviceGet", number)
        attributes = driver.CUdevice_attribute
        name = ask("cuDeviceGetName", 256, card).partition(b"\0")[0].decode()
        major = ask(
            "cuDeviceGetAttribute", attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, card
        )
        minor = ask(
            "cuDeviceGetAttribute", attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, card
        )
        lines.append(
            f"  GPU {number}: {name}, sm_{major}{minor}, "
            f"{ask('cuDeviceTotalMem', card) / 2**30:.1f} GiB"
        )
    return "\n".join(lines)


def _compare(particles: int, count: int) -> bool:
    """Time each kind of work on the CPU and on ``count`` cards. Tells whether all agree."""
    dense, sparse = (
        synthetic.scene(n, missed=FLAWS, spurious=FLAWS) for n in (particles, particles // 10)
    )
    shared = SharedVoxel(sparse.tolerance, round(4 * math.sqrt(particles / 10)) + 1)
    zoom = float(np.clip(math.sqrt(particles / PARTICLES), LEAST_ZOOM, 1))  # keeps the ppp
    shot = synthetic.imaged_scene(particles // 2, zoom=zoom)
    trials: dict[str, tuple[Callable[..., Any], Any]] = {
        f"tolerance rule, {particles}": (
            partial(Matcher, dense.volume, dense.tolerance),
            dense.rays,
        ),
        f"shared-voxel rule, {particles // 10}": (
            partial(Matcher, sparse.volume, rule=shared),
            sparse.rays,
        ),
        f"reconstruction, {particles // 2}": (
            partial(Reconstructor, shot.cameras, shot.volume),
            shot.images,
        ),
    }
    sound = True
    for name, (build, frame) in trials.items():
        print(f"\n{name} particles; milliseconds, summed over threads for the stages")
        expected = _timed("cpu", build(backend="cpu"), frame)
        for number in range(count):
            try:
                matches = _timed(f"GPU {number}", build(backend="cuda", device=number), frame)
                same = all(
                    np.array_equal(getattr(matches, n), getattr(expected, n))
                    for n in ("rays", "points", "errors")
                )
                result = "equals the CPU bit for bit" if same else "DIFFERS from the CPU"
            except Exception as error:
                same = False
                result = f"FAILS: {error}"
            print(f"  GPU {number} {result}")
            sound &= same
    return sound


def _timed(label: str, worker: Matcher | Reconstructor, frame: Any) -> Matches:
    """Print the times of a first call and of a second."""
    work = worker.match if isinstance(worker, Matcher) else worker.reconstruct
    began = time.perf_counter()
    work(frame)
    first = time.perf_counter() - began
    matches = work(frame)
    assert matches.stats
    stages = ", ".join(
        f"{stage} {1000 * seconds:.1f}" for stage, seconds in matches.stats.seconds.items()
    )
    print(f"  {label}: {len(matches)} matches; first call {1000 * first:.1f}; then {stages}")
    return matches
