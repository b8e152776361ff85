"""Long recordings: blocks of time that are joined, resumed, and shared among workers."""

import shutil
from contextlib import closing

import numpy as np
import pytest
import tifffile

import tomogui
from tests.tracking.scenes import assert_good, assert_same, images, record, results, score, track
from tests.tracking.scenes import undiagnosed as undiagnosed
from tomogui.batch.series import OutcomeStep, RunSettings
from tomogui.experiment import views
from tomogui.formats.optics_file import NAME, read_optics_file
from tomogui.workflows.flow import track_blocks
from tomogui.workflows.flow.track_blocks import blocks_of
from tomogui.workflows.flow.tracking import tracking_batch

pytestmark = pytest.mark.usefixtures("undiagnosed")

FRAMES = 14  # Blocks 0:4, 4:8 and 8:14, which read 0:6, 2:10 and 6:14.


@pytest.fixture(scope="module", autouse=True)
def short_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(track_blocks, "BLOCK_FRAMES", 4)
        patch.setattr(track_blocks, "OVERLAP", 2)
        patch.setattr(views, "MOST_FRAMES", 6)  # So the optics do not depend on every frame.
        yield


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A recording, with its tracks in `out`."""
    experiment = record(tmp_path_factory.mktemp("blocks"), frames=FRAMES, size=(48, 40, 20))
    track(experiment)
    return experiment


@pytest.fixture
def scene(whole, tmp_path):
    return shutil.copytree(whole.parent, tmp_path / "scene") / whole.name


def killed_after(frame, experiment, out, **run):
    job = tracking_batch(tomogui.load_experiment(experiment), out, 1.0, "", RunSettings(**run))
    with closing(job):
        for step in job:
            if isinstance(step, OutcomeStep) and step.outcome.number == frame:
                return
    raise AssertionError("the run never came to that frame")


def assert_joined(experiment, folder=None):
    assert_good(score(experiment, folder))
    table = tomogui.load_tracks(folder or experiment.parent / "out")
    steps = np.diff(table.position, axis=0) / np.diff(table.frame).clip(1)[:, None]
    voxel = tomogui.load_experiment(experiment).grid.voxel
    assert np.abs(steps[np.diff(table.track) == 0]).max() < 3 * voxel


@pytest.mark.parametrize("frames", [range(4), range(8), range(9), range(3, 40)])
def test_blocks_hold_every_frame_once(frames):
    blocks = blocks_of(frames, False)
    assert [frame for block in blocks for frame in block.own] == list(frames)
    assert all({*block.shared, *block.own} <= set(block.read) <= set(frames) for block in blocks)
    pairs = [list(block.own) for block in blocks_of(frames, True)]
    assert pairs == [[n, n + 1] for n in frames[:-1] if n % 2 == 0]


def test_tracks_run_through_all_blocks_and_a_number_means_one_particle(whole):
    assert len(blocks_of(range(FRAMES), False)) == 3
    assert_joined(whole)
    frames = results(whole.parent / "out")
    assert np.isin(frames[FRAMES - 1].track, frames[0].track).mean() > 0.3


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_blocks_at_once_give_the_bits_of_one_at_a_time(whole, tmp_path, monkeypatch, threads):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", threads)
    assert track(whole, tmp_path).summary() == "14 written"
    assert_same(tmp_path, whole.parent / "out")


def test_a_killed_run_is_resumed_to_the_same_bits(whole, tmp_path):
    killed_after(5, whole, tmp_path)
    (tmp_path / f".{NAME}.0123abcd.partial").write_bytes(b"half a file")
    assert track(whole, tmp_path).summary() == "10 written, 4 already finished"
    assert not list(tmp_path.glob(".*.partial"))
    assert_same(tmp_path, whole.parent / "out")


def test_a_damaged_result_is_set_aside_and_only_its_block_is_done_again(scene, whole):
    out = scene.parent / "out"
    (out / "frame_000007.h5").write_bytes(b"half a file")
    assert track(scene).summary() == "4 written, 10 already finished"
    assert (out / "frame_000007.h5.damaged").read_bytes() == b"half a file"
    assert_same(out, whole.parent / "out")


def test_changed_input_is_refused_and_a_killed_overwrite_leaves_no_wrong_join(scene):
    out = scene.parent / "out"
    frame = min({0, 1} - set(read_optics_file(out / NAME).sample))
    for path in images(scene, frame):  # Only the first block reads it.
        tifffile.imwrite(path, np.zeros_like(tifffile.imread(path)))
    with pytest.raises(tomogui.TomoguiError, match=r"images.*have changed.*--overwrite"):
        track(scene)
    killed_after(3, scene, out, overwrite=True)
    assert track(scene).summary() == "10 written, 4 already finished"
    frames = results(out)
    assert np.isin(frames[4].track, frames[3].track).mean() > 0.85


def test_a_block_that_failed_once_is_joined_to_both_neighbours(whole, tmp_path, monkeypatch):
    fit = track_blocks.fit_tracks

    def failing(found, *arguments):
        if min(found) == 2:
            raise MemoryError
        return fit(found, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(track_blocks, "fit_tracks", failing)
        assert track(whole, tmp_path).summary() == "10 written, 4 failed"
    assert track(whole, tmp_path).summary() == "10 written, 4 already finished"
    assert_same(tmp_path, whole.parent / "out")


def test_tracks_are_joined_across_a_block_s_damaged_last_frame(scene, tmp_path):
    images(scene, 7)[0].write_bytes(b"no image")
    assert track(scene, tmp_path / "out").summary() == "13 written, 1 failed"
    frames = results(tmp_path / "out")
    assert np.isin(frames[8].track, frames[6].track).mean() > 0.75


def test_a_recording_may_grow(scene):
    shutil.rmtree(scene.parent / "out")
    later = [path for frame in range(9, FRAMES) for path in images(scene, frame)]
    for path in later:
        path.rename(path.with_suffix(".later"))
    assert track(scene).summary() == "9 written"
    for path in later:
        path.with_suffix(".later").rename(path)
    assert track(scene).summary() == "10 written, 4 already finished"
    assert_joined(scene)


def test_workers_give_the_same_as_one_process(whole, tmp_path):
    pytest.importorskip("distributed")
    assert track(whole, tmp_path, workers=2).summary() == "14 written"
    assert_same(tmp_path, whole.parent / "out")


def test_a_scheduler_gives_the_same_as_one_process(whole, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path / "dask",
    ) as cluster:
        track(whole, tmp_path / "out", scheduler=cluster.scheduler_address)
    assert_same(tmp_path / "out", whole.parent / "out")
