"""Prediction, linking, twins and the fit of whole tracks, on particles without images."""

from dataclasses import fields, replace

import numpy as np
import pytest

from tests.tracking.clouds import cloud, detections, noisy, swirled
from tomogui.core.jobs import finish
from tomogui.particles.twins import LEAST_RADIUS, twin_radius, twin_share
from tomogui.tracking import smoothing
from tomogui.tracking.detections import Detections, steps_alternate
from tomogui.tracking.fitting import fit_tracks
from tomogui.tracking.linking import UNLINKED, first_flow, link, same_particles
from tomogui.tracking.prediction import NeighbourFlow, Prediction, predict_frame
from tomogui.tracking.smoothing import MotionModel
from tomogui.tracking.streaks import Streaks

POINTS, EVEN = cloud(), np.ones(3)
MODEL = MotionModel(0.1)


def frames_at(times):
    return [detections(noisy(swirled(POINTS, time), seed)) for seed, time in enumerate(times)]


def expecting(particles, velocity=(0, 0, 0)):
    return Prediction(particles, np.full(len(particles), 5), np.tile(velocity, (len(particles), 1)))


def errors(prediction, time):
    own = prediction.particles
    return np.linalg.norm(own.positions - swirled(POINTS, time)[own.tracks], axis=1)


def joined(*parts):
    names = [each.name for each in fields(Detections)]
    return Detections(*(np.concatenate([getattr(own, name) for own in parts]) for name in names))


def fitted(frames, times=None, shakes=False):
    times = dict(enumerate(map(float, range(len(frames)) if times is None else times)))
    found = {n: own for n, own in enumerate(frames) if own is not None}
    return fit_tracks(found, times, MotionModel(), 0.5, shakes)[0]


@pytest.mark.parametrize("times", [[0, 1, 2, 3, 4], [9, 8, 7, 6, 5], [0, 1, 3, 4, 5.5]])
def test_tracks_are_predicted_forward_backward_and_over_uneven_steps(times):
    prediction = predict_frame(frames_at(times[:-1]), np.array(times[:-1]), times[-1], MODEL, EVEN)
    assert len(prediction) == len(POINTS)
    assert np.median(errors(prediction, times[-1])) < 0.25


def test_of_two_tracks_that_take_turns_on_one_particle_the_shorter_ends():
    frames = frames_at(range(6))
    for time in (1, 2, 4):
        tracks = np.where(frames[time].tracks == 0, 1000, frames[time].tracks)
        frames[time] = frames[time].on_tracks(tracks)
    going_on = predict_frame(frames, np.arange(6.0), 6, MODEL, EVEN).particles.tracks
    assert going_on.tolist() == list(range(len(POINTS)))


def test_a_particle_that_was_seen_once_moves_with_its_neighbours():
    frames = frames_at(range(4))
    frames[:3] = [own[np.arange(50, 400)] for own in frames[:3]]
    young = predict_frame(frames, np.arange(4.0), 4, MODEL, EVEN)[np.arange(50)]
    assert (young.lengths == 1).all()
    assert np.median(errors(young, 4)) < 0.15


@pytest.mark.parametrize(
    ("seen", "unseen", "goes_on"), [(3, 2, True), (3, 3, False), (2, 1, False)]
)
def test_only_a_mature_track_outlasts_a_short_gap(seen, unseen, goes_on):
    frames = frames_at(range(seen + unseen))
    frames[seen:] = [own[np.arange(1, 400)] for own in frames[seen:]]
    prediction = predict_frame(
        frames, np.arange(len(frames), dtype=float), len(frames), MODEL, EVEN
    )
    assert (0 in prediction.particles.tracks) == goes_on


def test_no_track_is_predicted_across_a_break():
    frames = frames_at(range(6))
    frames[4:] = [own.on_tracks(own.tracks + 1000) for own in frames[4:]]
    prediction = predict_frame(frames, np.array([0, 1, 2, 3, 50, 51.0]), 52, MODEL, EVEN)
    assert prediction.particles.tracks.min() == 1000


def test_the_neighbours_flow_is_linear_and_ignores_wrong_vectors():
    gradient = np.random.default_rng(1).normal(0, 0.03, (3, 3))
    velocities = POINTS @ gradient
    velocities[::25] += 5
    places = cloud(100, seed=2)
    found = NeighbourFlow(POINTS, velocities).at(places)[0]
    assert np.median(np.abs(found - places @ gradient)) < 0.02


def test_links_survive_a_common_shift_and_leave_newcomers_alone():
    order = np.random.default_rng(0).permutation(400)[:350]
    places = np.r_[noisy(POINTS[order], 1) + np.array([0.8, 0, 0]), cloud(30, seed=5)]
    tracks = link(expecting(detections(POINTS)), detections(places, light=2500), EVEN)
    assert tracks.tolist() == [*order, *[UNLINKED] * 30]


def test_brightness_decides_between_two_close_particles():
    close = np.array([[-20, 0, 0], [-20.2, 0, 0]])
    light = np.r_[600, 1800, np.full(400, 1000)]
    expected = detections(np.r_[close, POINTS], light=light, sigma=0.2)
    found = detections(np.r_[close[::-1], POINTS], light=light)
    assert link(expecting(expected), found, EVEN)[:2].tolist() == [0, 1]


def test_decoys_and_particles_are_never_linked():
    tracks = link(expecting(detections(POINTS)), detections(POINTS, is_decoy=True), EVEN)
    assert (tracks == UNLINKED).all()


@pytest.mark.parametrize("counts", [(0, 5), (5, 0), (1, 1), (5, 1), (1, 5)])
def test_the_fewest_particles_are_linked(counts):
    expected, found = (detections(POINTS[:count]) for count in counts)
    tracks = link(expecting(expected), found, EVEN)
    assert tracks.tolist() == [n if n < counts[0] else UNLINKED for n in range(counts[1])]


def test_an_empty_prediction_counts_as_none():
    assert not expecting(detections(POINTS))[np.zeros(400, bool)]


@pytest.mark.parametrize(("count", "step"), [(12, 2), (1500, 0), (1500, 7)])
def test_the_first_flow_is_found_from_nothing(count, step):
    points = cloud(count)
    moved = noisy(points + np.array([step, 0, 0]), 1)[::-1]
    flow = finish(first_flow(detections(points), detections(moved), EVEN))
    assert np.median(np.abs(flow.at(points)[0] - [step, 0, 0])) < 0.05


def test_two_results_share_only_mutual_neighbours_within_a_voxel():
    one = np.array([[0, 0, 0], [0.5, 0, 0], [9, 0, 0], [20, 0, 0.0]])
    other = np.array([[20.3, 0, 0], [0.4, 0, 0], [10.5, 0, 0]])
    assert np.array(same_particles(one, other)).tolist() == [[1, 3], [1, 0]]


def test_twins_are_told_from_close_pairs_of_chance():
    points = cloud(3000, 120)
    assert (twin_radius(points, LEAST_RADIUS), twin_share(points)) == (LEAST_RADIUS, 0)
    doubled = np.r_[points, points[:750] + np.array([2, 0, 0])]
    assert 2 < twin_radius(doubled, LEAST_RADIUS) < 3
    assert twin_share(doubled) == pytest.approx(0.2, abs=0.04)


def test_two_tracks_on_one_streak_become_one():
    places = [[0, 0, 0], [3, 0, 0], [30, 0, 0], [30, 3, 0]]
    prediction = expecting(detections(places, light=[2000, 1000, 2000, 1000]), (6, 0, 0))
    streaks = Streaks(4)
    assert len(streaks.without_twins(prediction)) == 4
    streaks._scale = 0.8**2 / 12
    left = streaks.without_twins(prediction).particles
    assert (left.tracks.tolist(), left.light[0]) == ([0, 2, 3], 3000)
    assert left.positions[0] == pytest.approx([1, 0, 0])


def test_a_frame_without_particles_is_bridged():
    frames = frames_at(range(7))
    bridged = fitted([*frames[:3], None, *frames[4:]])[3]
    assert np.isnan(bridged.measured).all()
    assert np.abs(bridged.points[:, smoothing.POSITION] - swirled(POINTS, 3)).max() < 0.15


def test_tracks_like_those_of_decoys_are_dropped():
    frames = frames_at(range(8))
    for first in range(7):
        places, is_decoy = cloud(60, seed=first + 1), np.arange(60) < 20
        for frame in (first, first + 1):
            tracks = 1000 * (first + 1) + np.arange(60)
            chance = detections(noisy(places, frame, 0.5), tracks, 300, is_decoy=is_decoy)
            frames[frame] = joined(frames[frame], chance)
    for own in fitted(frames).values():
        assert own.tracks.tolist() == list(range(400))


def test_a_pair_has_no_acceleration_and_no_error_of_it():
    points = fitted(frames_at([0, 1]))[0].points
    assert np.isnan(points[:, [smoothing.ACCELERATION, smoothing.ACCELERATION_VARIANCE]]).all()
    steps = swirled(POINTS, 1) - POINTS
    assert np.abs(points[:, smoothing.VELOCITY] - steps).mean() < 0.05


@pytest.mark.parametrize("pulse", [0, 4])
@pytest.mark.parametrize("gap", [0, 1e6])
def test_shaking_is_taken_out_but_not_a_pulsating_flow(pulse, gap):
    steps = np.arange(36)
    path = np.outer(2 * steps + pulse * np.sin(0.3 * steps), [1, 0, 0])
    shaken = noisy(path, 7, 0.3)
    frames = [detections(noisy(POINTS[:60] + shaken[n], n)) for n in steps]
    if gap:
        frames[18:] = [replace(own, tracks=own.tracks + 100) for own in frames[18:]]
    points = fitted(frames, steps + gap * (steps >= 18), shakes=True)
    found = np.array([own.points[:, smoothing.VELOCITY].mean(axis=0) for own in points.values()])
    true = np.outer(2 + 0.3 * pulse * np.cos(0.3 * steps), [1, 0, 0])
    assert np.sqrt(np.square(found - true).mean()) < (0.15 if pulse else 0.06)


@pytest.mark.parametrize(
    ("instants", "alternate"),
    [([0, 1, 3, 4], True), ([0, 2, 3, 5, 6], True), ([0, 1, 2, 3], False), ([0, 1, 3, 6], False)],
)
def test_pauses_between_pairs_are_noticed(instants, alternate):
    found = dict(enumerate(frames_at(instants)))
    assert steps_alternate(found, {n: float(n) for n in found}) == alternate
    assert not steps_alternate(found, dict(enumerate(instants)))
