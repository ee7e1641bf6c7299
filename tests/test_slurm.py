"""The batch job, with stand-ins for Apptainer and Slurm that note their arguments."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parent.parent / "docker" / "match.slurm"
pytestmark = pytest.mark.skipif(os.name != "posix", reason="Slurm's jobs are for Linux")


def submit(folder, *words, container=""):
    for name, more in ("apptainer", container), ("scontrol", ""):
        (folder / name).write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" > {name}.log\n{more}\n')
        (folder / name).chmod(0o755)
    slurm = {"SLURM_JOB_ID": "7", "SLURM_GPUS_ON_NODE": "4"}
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", **slurm}
    return subprocess.run(["bash", SCRIPT, *words], cwd=folder, env=environment).returncode


@pytest.mark.parametrize("verb", [[], ["track"]])
def test_the_job_binds_its_folders_and_keeps_the_status(tmp_path, verb):
    assert submit(tmp_path, *verb, "my lab", "out/a.h5", "--quiet", container="exit 3") == 3
    assert (tmp_path / "apptainer.log").read_text().splitlines() == [
        *("run", "--nv", "--bind", str(tmp_path), "--bind", str(tmp_path / "out"), "gpumatch.sif"),
        *(verb or ["match"]),
        *("my lab", "-o", "out/a.h5", "--quiet", "--backend", "cuda", "--workers", "8", "--resume"),
    ]
    assert not (tmp_path / "scontrol.log").exists()


def test_the_job_requeues_itself_before_its_time_limit(tmp_path):
    submit(tmp_path, "lab", "a.h5", container="kill -USR1 $PPID; sleep 1")
    assert (tmp_path / "scontrol.log").read_text().split() == ["requeue", "7"]
