import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from tomogui.cli.app import main

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
# Idle BLAS threads spin on the core that the other test process needs. numpy is not loaded yet.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public recordings and independent tools beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data in ../shared is absent")
    return SHARED


@pytest.fixture
def command(capsys):
    """Run `tomogui ARGUMENTS` in this process; gives its `code`, `out` and `err`."""

    def run(*arguments):
        with pytest.raises(SystemExit) as end:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=end.value.code, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def scene_tool(shared):
    """Run the independent `scene.py ARGUMENTS`; gives the scores that it prints, if any."""

    def run(*arguments):
        call = [sys.executable, shared / "tools" / "scene.py", *map(str, arguments)]
        printed = subprocess.run(call, check=True, capture_output=True, text=True).stdout
        return json.loads(printed) if printed else None

    return run
