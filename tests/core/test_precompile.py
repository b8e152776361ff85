"""The list of kernels is that of today's jobs, and a helper process compiles from it."""

import json
import os
import subprocess
import sys
from inspect import signature

from tomogui.core import precompile

LISTED = json.loads(precompile.LIST.read_text(encoding="utf-8"))
FIRST_JOB = """
import json, sys, tomogui
from tomogui.core._kernel_cache import calls
tomogui.track(tomogui.synthesize("scene", size=(64, 64, 24), frames=4), "tracks", 1)
print(json.dumps(calls))
"""


def test_every_entry_names_a_kernel_and_describes_its_arguments():
    entries = [entry for job in LISTED.values() for entry in reversed(job)]
    kernels = list(precompile.listed_kernels())
    assert [precompile.describe_call(own.py_func, types) for own, types in kernels] == entries
    assert all(len(types) == len(signature(own.py_func).parameters) for own, types in kernels)


def test_a_first_job_calls_only_listed_kernels(tmp_path):
    root = {"PYTHONPATH": str(precompile.LIST.parents[2])}
    call = [sys.executable, "-c", FIRST_JOB]
    called = json.loads(subprocess.check_output(call, cwd=tmp_path, env=os.environ | root))
    listed = [entry for job in LISTED.values() for entry in job]
    assert any("kalman" in each[0] for each in called)
    assert [each for each in called if each not in listed] == [], "Run packaging/kernel_list.py."


def test_helpers_compile_the_expected_job_into_the_cache(tmp_path, monkeypatch):
    started = []
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(precompile, "_expected", [])
    monkeypatch.setattr(precompile, "_begun", set())
    monkeypatch.setattr(precompile.atexit, "register", lambda _, helper: started.append(helper))
    for _ in range(2):
        precompile.expect_jobs("synthesis")
        precompile.start_helpers(cores=2)
    assert [helper.wait() for helper in started] == [0]
    assert len(list(tmp_path.rglob("*.nbc"))) >= len(LISTED["synthesis"]) > 0
