"""Real schedulers and worker processes, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import tomogui
from tests.velocity.flows import particle_frames, write_frames
from tomogui.batch.series import RunSettings
from tomogui.core.jobs import finish
from tomogui.workflows.reconstruction.batch import reconstruction_batch

distributed = pytest.importorskip("distributed")

WITHOUT_TOMOGUI = "import sys; sys.modules['tomogui'] = None; "


@pytest.fixture
def cluster(tmp_path):
    """A scheduler that cannot import tomogui, and `start()` for a worker. All end with the test."""
    started, file = [], tmp_path / "scheduler.json"

    def start(kind="worker", prelude=""):
        call = [
            sys.executable,
            "-c",
            f"{prelude}from distributed.cli.dask_{kind} import main; main()",
        ]
        call += ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
        call += ["--dashboard-address", "127.0.0.1:0"]
        own = ["--no-nanny", "--nthreads", "1", "--local-directory", tmp_path]
        own = own if kind == "worker" else ["--port", "0"]
        started.append(subprocess.Popen([*call, *own], stderr=subprocess.DEVNULL))
        return started[-1]

    scheduler, address = start("scheduler", WITHOUT_TOMOGUI), None
    while not address and scheduler.poll() is None:
        time.sleep(0.05)
        with suppress(OSError, ValueError):
            address = json.loads(file.read_text())["address"]
    yield SimpleNamespace(start=start, run=RunSettings(scheduler=address))
    for process in started:
        process.kill()
        process.wait()


def test_the_only_worker_may_be_killed_and_replaced(cluster, tmp_path):
    experiment = tomogui.synthesize(tmp_path / "scene", size=(48, 40, 16), ppp=0.02, frames=4)
    tomogui.reconstruct_batch(experiment, tmp_path / "alone")
    workers, deadline = [cluster.start()], time.monotonic() + 300

    def disturb(step):
        assert time.monotonic() < deadline, "The batch hangs."
        if step.stage.startswith("1 workers") and step.done == 1 and len(workers) == 1:
            workers[0].kill()  # It has just been given its second frame.
        if step.stage.startswith("Waiting") and workers[-1].poll() is not None:
            workers.append(cluster.start())

    report = finish(reconstruction_batch(experiment, tmp_path / "shared", "", cluster.run), disturb)
    assert (report.summary(), len(workers)) == ("4 written", 2)
    for path in (tmp_path / "alone").glob("frame_*"):
        found = tomogui.load_result(tmp_path / "shared" / path.name).particles
        assert np.array_equal(found, tomogui.load_result(path).particles) and len(found) > 10


def test_a_worker_without_tomogui_is_named(cluster, command, tmp_path):
    cluster.start(prelude=WITHOUT_TOMOGUI)
    frames = write_frames(tmp_path / "frames", particle_frames(density=0.1))
    options = ["--dt", 1, "--out", tmp_path / "v", "--scheduler", cluster.run.scheduler]
    ended = command("velocity", frames, *options)
    assert ended.code == 2 and "a worker cannot run tomogui" in ended.err


def test_a_batch_on_workers_can_be_cancelled(tmp_path):
    experiment = tomogui.synthesize(tmp_path / "scene", size=(48, 40, 16), ppp=0.02, frames=4)
    others = set(psutil.Process().children())
    job = reconstruction_batch(experiment, tmp_path / "frames", "", RunSettings(workers=2))
    next(step for step in job if step.stage.startswith("2 workers"))
    job.close()
    left = set(psutil.Process().children()) - others
    assert [each for each in left if "resource_tracker" not in " ".join(each.cmdline())] == []


def test_local_workers_listen_on_loopback_and_give_the_same_fields(tmp_path):
    from tomogui.velocity.settings import VelocitySettings
    from tomogui.workflows.flow.velocity import FramePairs, measuring_batch

    frames = write_frames(tmp_path / "frames", particle_frames(4, density=1.5))
    tomogui.velocity_batch(frames, tmp_path / "alone", 1.0)
    this, hosts, others = psutil.Process(), set(), set(psutil.Process().children())

    def note_listeners(step):
        if step.metrics:
            for process in {this, *this.children()} - others:
                listening = (c for c in process.net_connections() if c.status == "LISTEN")
                hosts.update(connection.laddr.ip for connection in listening)

    settings, run = VelocitySettings(), RunSettings(workers=2)
    finish(
        measuring_batch(FramePairs(frames, 1), tmp_path / "two", "", settings, run), note_listeners
    )
    assert hosts == {"127.0.0.1"}
    for path in (tmp_path / "alone").iterdir():
        found = tomogui.load_velocity(tmp_path / "two" / path.name).vectors
        assert np.array_equal(found, tomogui.load_velocity(path).vectors, equal_nan=True)


def test_a_scheduler_that_does_not_answer_is_named(command, tmp_path, monkeypatch):
    monkeypatch.setattr("tomogui.batch.cluster.CONNECT_SECONDS", 0.3)
    frames = write_frames(tmp_path / "frames", particle_frames(density=0.1))
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        ended = command(
            "velocity", frames, "--dt", 1, "--out", tmp_path / "v", "--scheduler", address
        )
    assert ended.code == 2 and f"{address}: cannot connect" in ended.err
    assert not (tmp_path / "v").exists()


def test_without_dask_only_workers_are_refused(command, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "tomogui.batch.cluster", raising=False)
    frames = write_frames(tmp_path / "frames", particle_frames(3, density=1.5))
    call = ["velocity", frames, "--dt", 1, "--out", tmp_path / "v"]
    assert "tomogui[cluster]" in command(*call, "--workers", 2).err
    assert command(*call).code == 0


def test_workers_share_one_frame_s_volume_and_the_loss_of_one_is_reported(cluster, tmp_path):
    made = tomogui.synthesize(tmp_path / "scene", size=(48, 40, 16), ppp=0.02)
    experiment = made.with_settings(solver={"name": "admm-cg", "iterations": 6})
    workers = [cluster.start(), cluster.start()]
    with distributed.Client(cluster.run.scheduler, set_as_default=False) as client:
        client.wait_for_workers(2)
    finish(reconstruction_batch(experiment, tmp_path / "split", "", cluster.run))
    split = tomogui.load_result(tmp_path / "split" / "frame_000000.h5")
    assert len(split.measured["positions_by_worker"]) == 2
    assert split.scores["Q"] == pytest.approx(tomogui.reconstruct(experiment).scores["Q"], abs=1e-3)

    def disturb(step):
        if step.stage.endswith("Solving"):
            workers[0].kill()

    report = finish(reconstruction_batch(experiment, tmp_path / "lost", "", cluster.run), disturb)
    assert "a worker was lost" in report.failed[0].error


def test_a_split_volume_needs_workers_and_a_solver_that_can(tmp_path):
    experiment = tomogui.synthesize(tmp_path / "scene", size=(48, 40, 16), ppp=0.02)
    with pytest.raises(tomogui.TomoguiError, match="admm-cg"):
        tomogui.reconstruct_batch(experiment, tmp_path / "out", workers=2, split_volume=True)


def test_dask_s_variables_reach_neither_the_workers_nor_the_caller(monkeypatch):
    from tomogui.batch.cluster import connected

    names = ("MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
    for name in (*names, "PYTHONHASHSEED"):
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    with connected(1, "") as client:
        assert client.gather(client.map(os.getenv, names)) == [None] * len(names)
    assert dict(os.environ) == before
