"""The source and options that CuPy gets, through NVRTC for each generation of GPU."""

import re

import pytest

from gpumatch.cli import main
from gpumatch.devices import kernel_source
from gpumatch.devices.arguments import signatures

from ..emulator import ptx

SEARCH_KERNELS = {
    "cull_rays",
    "traverse_rays",
    "gather_runs",
    "link_pairs",
    "link_tuples",
    "narrow_pairs",
    "narrow_tuples",
}


@pytest.mark.parametrize("target", [70, 75, 80, 86, 89, 90, 100, 120])
@pytest.mark.slow
def test_compiles_without_warnings_spills_or_local_memory(nvrtc, target):
    if target == 70 and kernel_source.nvrtc_call("nvrtcVersion")[0] > 12:
        pytest.skip("NVRTC 13 starts at sm_75")
    compiled = kernel_source.compile_for(f"sm_{target}")
    about_the_target = "Architectures prior to '<compute/sm>_75' are deprecated"
    assert not [
        line
        for line in compiled.log.splitlines()
        if "warn" in line.lower() and about_the_target not in line
    ]
    usage = compiled.usage()
    assert set(usage) == set(signatures())
    assert {(used.stack, used.spills) for used in usage.values()} == {(0, 0)}


def test_float64_stays_out_of_the_search_and_is_never_fused(nvrtc):
    kernels = ptx.parse(kernel_source.compile_for("compute_75").ptx)
    assert not [name for name in SEARCH_KERNELS if ".f64" in kernels[name].body]
    assert not [name for name, kernel in kernels.items() if "fma.rn.f64" in kernel.body]


def test_doctor_compiles_without_a_gpu(nvrtc, capsys):
    assert main(["doctor", "--compile", "sm_80"]) == 0
    assert re.search(r"^fit_tuples +\d\d+ +0 +0$", capsys.readouterr().out, re.MULTILINE)
    assert main(["doctor", "--compile", "sm_11"]) == 1
    assert "cannot target 'sm_11'; it has" in capsys.readouterr().err
