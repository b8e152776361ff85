"""Each part of the tracker pays: the same recording is tracked with it and without."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest

from tests.tracking.scenes import record, results, score, track
from tests.tracking.scenes import undiagnosed as undiagnosed
from tomogui.tracking import fitting, sweeps
from tomogui.tracking.correction import Corrector
from tomogui.tracking.tuning import TUNING

pytestmark = pytest.mark.usefixtures("undiagnosed")


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    uneven = {"scattering_spread": 0.5, "brightness_spread": 0.4, "read_noise": 30}
    return record(tmp_path_factory.mktemp("dense"), ppp=0.13, frames=6, size=(48, 40, 32), **uneven)


@pytest.fixture(scope="module")
def whole(dense):
    track(dense)
    return score(dense)


def scored(experiment, folder):
    track(experiment, folder)
    return score(experiment, folder)


def test_the_backward_pass_completes_the_first_frame(dense, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(sweeps, "TUNING", replace(TUNING, sweeps=1))
    assert whole.by_frame[0] > scored(dense, tmp_path).by_frame[0] + 0.03


def test_a_track_s_brightness_in_each_camera_guides_the_fit(dense, tmp_path, monkeypatch):
    measure, responses = Corrector.measure, []

    def comparing(meter, frame, views, prediction=None):
        if prediction and np.median(prediction.lengths) > 2 and not responses:
            for own in (prediction, replace(prediction, log_gains=0 * prediction.log_gains)):
                found, rows, _ = yield from measure(copy(meter), frame, views, own)
                found, expected = found[rows >= 0], prediction.log_gains[rows[rows >= 0]]
                responses.append(np.median(np.abs(found.log_gains - expected)))
        return (yield from measure(meter, frame, views, prediction))

    monkeypatch.setattr(Corrector, "measure", comparing)
    track(dense, tmp_path, frames="0:4")
    knowing, forgetting = responses
    assert knowing < 0.9 * forgetting


def test_dropping_chance_tracks_removes_ghosts(dense, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "TUNING", replace(TUNING, doubt=1))
    without = scored(dense, tmp_path)
    assert whole.ghosts < 0.8 * without.ghosts  # A few dozen ghosts, which vary with rounding.
    assert whole.found > without.found - 0.03


def test_the_exposure_is_learnt_from_streaks(dense, whole, tmp_path):
    assert results(dense.parent / "out")[0].measured["exposure_share"] == 0
    experiment = record(tmp_path, exposure=0.8, shift=4, size=(96, 96, 24), wavelength=100)
    measured = results(track(experiment).folder)[0].measured
    assert measured["exposure_share"] == pytest.approx(0.8, abs=0.2)
    assert score(experiment).ghosts < 0.015


def test_a_run_whose_tracks_are_mostly_dropped_says_so(dense, tmp_path, monkeypatch):
    def mostly_chance(features, *_):
        return 1.0 * (np.arange(len(features)) % 10 > 0)

    monkeypatch.setattr(fitting, "decoy_odds", mostly_chance)
    report = track(dense, tmp_path, frames="0:4")
    assert {each.kind.name for each in report.outcomes[1].findings} >= {"missed_tracks"}
    assert results(tmp_path)[1].missed_share > 0.8
