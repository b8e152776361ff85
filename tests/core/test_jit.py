"""Neither a damaged cache nor a numba with other internals may stop the program."""

import ast
import errno
import importlib.util
import os
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

from tomogui.core import _kernel_cache, _plain_lanes, _vector_lanes, jit, lanes
from tomogui.core.bits import trailing_zeros

SOURCE = "from tomogui.core.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """Gives a kernel as a new process would have it, with its cache in `tmp_path`."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    # Helpers would fill it with the kernels of jobs that earlier tests have announced.
    monkeypatch.setattr(_kernel_cache, "start_helpers", lambda cores: None)
    (tmp_path / "doubling.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        monkeypatch.setitem(sys.modules, "doubling", importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules["doubling"])
        jit._remove_empty_files.cache_clear()
        return sys.modules["doubling"].double

    return load


def comes_from_cache(kernel):
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_cut_cache_file_is_written_anew(new_run, tmp_path, suffix, kept):
    assert not comes_from_cache(new_run())
    (path,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(path, kept)
    assert not comes_from_cache(new_run())
    assert comes_from_cache(new_run())


def test_code_for_other_types_is_not_taken(new_run, tmp_path):
    double = new_run()
    double(1), double(0.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert new_run()(0.25) == 0.5


def test_a_full_disk_only_loses_the_cache(new_run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert not comes_from_cache(new_run())


def test_a_later_numba_still_has_a_cache(new_run, monkeypatch):
    monkeypatch.setattr(jit, "NEWEST_TESTED_NUMBA", (0, 1))
    assert [comes_from_cache(new_run()) for _ in range(2)] == [False, True]


def test_without_the_internals_the_public_cache_serves(new_run, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "tomogui.core._kernel_cache", None)
    assert [comes_from_cache(new_run()) for _ in range(2)] == [False, True]
    os.truncate(next(tmp_path.rglob("*.nbi")), 0)
    assert [comes_from_cache(new_run()) for _ in range(2)] == [False, True]


@pytest.mark.parametrize("kind", [_vector_lanes, _plain_lanes])
def test_lanes_compute_as_arrays_do(kind):
    load, store, spread, total = kind.load, kind.store, kind.spread, kind.total
    prefetch = kind.prefetch

    @numba.njit
    def mix(numbers, out, lane):
        mixed = (load(numbers, 1) * 2.0 + load(numbers, 3)) / (spread(3) - load(numbers, 0))
        store(out, 2, mixed)
        prefetch(numbers, 10**9)
        return total(mixed), mixed[lane]

    numbers, out = np.linspace(0, 1, 11, dtype="f4"), np.zeros((2, 5), "f4")
    plain = (numbers[1:9] * 2 + numbers[3:]) / (3 - numbers[:8])
    assert mix(numbers, out, 5) == pytest.approx((plain.sum(), plain[5]))
    assert np.allclose(out.ravel(), [0, 0, *plain])


@pytest.mark.parametrize("kind", [_vector_lanes, _plain_lanes])
def test_lanes_of_doubles_keep_their_precision(kind):
    load, store, least = kind.load, kind.store, kind.least

    @numba.njit
    def mix(numbers, out):
        store(out, 0, least(0.1 / load(numbers, 1), 0.7 - load(numbers, 0) * 0.3))

    numbers, out = np.linspace(0, 1, 9), np.zeros(8)
    mix(numbers, out)
    plain = np.minimum(0.1 / numbers[1:], 0.7 - numbers[:8] * 0.3)
    np.testing.assert_allclose(out, plain, rtol=1e-14)


@pytest.mark.parametrize("has_changed", [False, True])
def test_a_later_numba_gets_vectors_only_if_they_work(monkeypatch, tmp_path, has_changed):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("TOMOGUI_PLAIN_LANES", raising=False)
    monkeypatch.setattr(jit, "NEWEST_TESTED_NUMBA", (0, 1))
    if has_changed:
        monkeypatch.setattr(_vector_lanes, "_address", lambda *_: [].make_array)
    assert lanes._implementation() is (_plain_lanes if has_changed else _vector_lanes)


def test_trailing_zeros():
    compiled = numba.njit(lambda bits: trailing_zeros(bits))
    for place in range(64):
        for bits in (1 << place, (2**64 - 1) >> place << place):
            assert compiled(np.uint64(bits)) == place


def test_the_same_source_installed_again_keeps_its_kernels(new_run, tmp_path):
    assert not comes_from_cache(new_run())
    os.utime(tmp_path / "doubling.py", (1e9, 1e9))
    assert comes_from_cache(new_run())


def test_a_shipped_kernel_is_loaded_only_on_a_processor_that_can_run_it(
    new_run, tmp_path, monkeypatch
):
    (folder := tmp_path / "shipped" / "any").mkdir(parents=True)
    _kernel_cache.ship(new_run(), (numba.int64,), folder)
    monkeypatch.setattr(_kernel_cache, "SHIPPED", folder.parent)
    monkeypatch.setattr(_kernel_cache, "_shipped_folder", _kernel_cache._shipped_folder.__wrapped__)
    for needed in ((), ("no such feature",)):
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / f"empty{len(needed)}"))
        monkeypatch.setattr(_kernel_cache, "PROCESSORS", {"any": needed})
        assert comes_from_cache(new_run()) == (not needed)


def test_a_kernel_is_locked_while_it_compiles(new_run):
    kernel, other, seen = new_run(), new_run(), []

    class Watcher(event.Listener):
        def on_start(self, _):
            seen.append(other._cache.is_being_compiled())

        def on_end(self, _):
            pass

    with event.install_listener("numba:compile", Watcher()):
        kernel(21)
    assert seen == [True] and not other._cache.is_being_compiled()


def test_no_kernel_calls_another_so_a_first_run_rounds_like_later_ones():
    compiled = [
        (path, node, marks)
        for path in Path(jit.__file__).parents[1].rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.FunctionDef)
        and (marks := {*map(ast.unparse, node.decorator_list)})
        & {"inline", "kernel", "parallel_kernel"}
    ]
    kernels = [(path, node.name) for path, node, marks in compiled if marks - {"inline"}]
    assert kernels
    for path, node, _ in compiled:
        used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        reachable = {name for home, name in kernels if home == path or not name.startswith("_")}
        assert not used & reachable, (path, node.name)
