"""Prediction, linking, twins and the fit of whole tracks, on particles without images."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_t

from tests.tracking.clouds import CORNERS, cloud, detections, followed, measured, noisy, swirled
from tomogui.particles.tuning import TUNING
from tomogui.particles.twins import twin_radius, twin_share
from tomogui.tracking import consensus, kalman
from tomogui.tracking.detections import Prediction
from tomogui.tracking.fitting import TrackPoints, doubts, fit_tracks
from tomogui.tracking.linking import UNLINKED, link, same_particles
from tomogui.tracking.losses import measure_losses
from tomogui.tracking.prediction import carried, predict_frame
from tomogui.tracking.streaks import Streaks, drawable
from tomogui.tracking.stuck import stuck_tracks
from tomogui.tracking.surroundings import Surroundings, local_flow
from tomogui.tracking.vibration import volume_jitter
from tomogui.workflows.flow.track_verdict import steps_alternate

POINTS = cloud()


def frames_at(times):
    return [detections(noisy(swirled(POINTS, time), seed)) for seed, time in enumerate(times)]


def expecting(own, step=(0, 0, 0)):
    count, origins = len(own), own.positions - np.float32(step)
    return Prediction(*own.columns, np.arange(count), np.full(count, 5), origins, own.variances)


def linked(expected, found):
    return link(expecting(expected), found, None, CORNERS).rows.tolist()


def errors(prediction, time):
    return np.linalg.norm(prediction.positions - swirled(POINTS, time)[prediction.tracks], axis=1)


def fitted(frames, times=None, jitter=None):
    times = dict(enumerate(map(float, range(len(frames)) if times is None else times)))
    found = {n: own for n, own in enumerate(frames) if own is not None}
    return fit_tracks(found, times, doubts(found, 0.5, CORNERS), np.ones(3), jitter)


@pytest.mark.parametrize("times", [[0, 1, 2, 3, 4], [9, 8, 7, 6, 5], [0, 1, 3, 4, 5.5]])
def test_tracks_are_predicted_forward_backward_and_over_uneven_steps(times):
    prediction = predict_frame(frames_at(times[:-1]), np.array(times[:-1]), times[-1])
    assert len(prediction) == len(POINTS)
    assert np.median(errors(prediction, times[-1])) < 0.25


def test_a_prediction_is_as_sure_as_its_surroundings_allow():
    rng, is_rough = np.random.default_rng(1), POINTS[:, 0] > 40
    bends = rng.normal(0, 0.5, (5, 400, 3)) * is_rough[:, None]
    paths = POINTS + np.cumsum(np.cumsum(bends, axis=0), axis=0)
    frames = [detections(noisy(own, n)) for n, own in enumerate(paths)]
    sigmas = np.sqrt(predict_frame(frames, np.arange(5.0), 5).variances[:, 0])
    assert np.median(sigmas[POINTS[:, 0] > 55]) > 2 * np.median(sigmas[POINTS[:, 0] < 25])


def test_of_two_tracks_that_take_turns_on_one_particle_the_shorter_ends():
    frames = frames_at(range(7))
    for time in (1, 2, 5):
        tracks = np.where(frames[time].tracks == 0, 1000, frames[time].tracks)
        frames[time] = detections(frames[time].positions, tracks)
    assert predict_frame(frames, np.arange(7.0), 7).tracks.tolist() == list(range(len(POINTS)))


def test_a_particle_that_was_seen_once_moves_with_its_neighbours():
    frames = frames_at(range(4))
    frames[:3] = [own[np.arange(50, 400)] for own in frames[:3]]
    prediction = predict_frame(frames, np.arange(4.0), 4)
    young, old = prediction[np.arange(50)], prediction[np.arange(50, 400)]
    assert (young.lengths == 1).all()
    assert np.median(errors(carried(young, old.origins, old.positions), 4)) < 0.15


@pytest.mark.parametrize(
    ("seen", "unseen", "goes_on"), [(3, 2, True), (3, 3, False), (2, 1, False)]
)
def test_only_a_mature_track_outlasts_a_short_gap(seen, unseen, goes_on):
    frames = frames_at(range(seen + unseen))
    frames[seen:] = [own[np.arange(1, 400)] for own in frames[seen:]]
    prediction = predict_frame(frames, np.arange(len(frames), dtype=float), len(frames))
    assert (0 in prediction.tracks) == goes_on


def test_the_neighbours_flow_is_linear_and_ignores_wrong_vectors():
    gradient = np.random.default_rng(1).normal(0, 0.03, (3, 3))
    velocities = POINTS @ gradient
    velocities[::25] += 5
    places = cloud(100, seed=2)
    assert np.median(np.abs(local_flow(POINTS, velocities, places)[0] - places @ gradient)) < 0.02


@pytest.mark.parametrize("count", [1, 3, 200])
def test_the_flow_s_kernel_fits_as_numpy_does(count):
    places, at = cloud(count), cloud(30, seed=2)
    steps, at[0] = np.random.default_rng(1).standard_t(3, places.shape), places[0]
    for place, flow, variance in zip(at, *local_flow(places, steps, at), strict=True):
        distances = np.linalg.norm(places - place, axis=1)
        rows = np.argsort(distances)[:15]
        reach, known = distances[rows].max() + 1e-6, steps[rows]
        terms = np.c_[np.ones(len(rows)), (places[rows] - place) / reach]
        closeness = np.where(distances[rows], np.exp(-2 * (distances[rows] / reach) ** 2), 1e-6)
        squares = (known - known.mean(axis=0)) ** 2
        for _ in range(2):
            misfits = squares.sum(axis=1)
            weights = closeness / (1 + (misfits / (6 * (np.median(misfits) + 1e-6))) ** 2)
            inverse = np.linalg.inv(terms.T * weights @ terms + np.diag([1e-9, 0.01, 0.01, 0.01]))
            fit = inverse @ (terms.T * weights @ known)
            squares = (known - terms @ fit) ** 2
        assert np.allclose(flow, fit[0], atol=1e-4)
        scatter = 2 * np.average(squares, 0, weights)
        assert np.allclose(variance, scatter * (1 + inverse[0, 0]), 1e-3, 1e-6)


def test_surroundings_tell_the_density_and_the_mean_of_each_side():
    points = np.r_[cloud(4000) * [0.5, 1, 1], cloud(1000, seed=1) * [0.5, 1, 1] + [40, 0, 0]]
    around, probes = Surroundings(points), cloud(200, seed=2) * [0.3, 1, 1]
    for shift, count, value in ((0, 4000, 0), (56, 1000, 1)):
        at = probes + np.array([shift, 0, 0])
        assert around.density(at).mean() == pytest.approx(count / (40 * 80 * 80), rel=0.3)
        means = around.mean(1.0 * (points[:, 0] > 40), np.ones(5000), at)
        assert means.mean() == pytest.approx(value, abs=0.03)


def test_links_survive_a_common_shift_and_leave_newcomers_alone():
    order = np.random.default_rng(0).permutation(400)[:350]
    places = np.r_[noisy(POINTS[order], 1) + np.array([0.8, 0, 0]), cloud(30, seed=5)]
    assert linked(measured(POINTS), measured(places, light=2500)) == [*order, *[UNLINKED] * 30]


def test_brightness_decides_between_two_close_particles():
    close = np.array([[-20, 0, 0], [-20.2, 0, 0]])
    light = np.r_[600, 1800, 1000 * np.random.default_rng(0).lognormal(0, 0.4, 400)]
    expected = measured(np.r_[close, POINTS], light=light, sigma=0.2)
    assert linked(expected, measured(np.r_[close[::-1], POINTS], light=light))[:2] == [0, 1]


def test_decoys_and_particles_are_never_linked():
    assert set(linked(measured(POINTS), measured(POINTS, is_decoy=True))) == {UNLINKED}


@pytest.mark.parametrize("counts", [(0, 5), (5, 0), (1, 1), (5, 1), (1, 5)])
def test_the_fewest_particles_are_linked(counts):
    expected, found = (measured(POINTS[:count]) for count in counts)
    assert linked(expected, found) == [n if n < counts[0] else UNLINKED for n in range(counts[1])]


def jet(points):
    radius = np.linalg.norm(points[:, 1:] - 40, axis=1)
    return np.outer(4 * (1 - np.tanh((radius - 20) / 8)), [1, 0, 0])


VELOCITIES = {
    "at rest": lambda points: 0 * points,
    "two distances a frame": lambda points: 0 * points + [14, 5, 0],
    "a jet in still fluid": jet,
    "bubbles among tracers": lambda points: np.where(
        np.arange(len(points))[:, None] % 5, [2, 0, 0], [1, 6, 0]
    ),
}


@pytest.mark.parametrize("frames", [2, 6])
@pytest.mark.parametrize("flow", VELOCITIES)
def test_every_part_of_a_flow_is_followed_from_nothing(flow, frames):
    points = cloud(1200, seed=3)
    share, wrong = followed(points + np.multiply.outer(range(frames), VELOCITIES[flow](points)))
    assert share > 0.96 and wrong < 0.02


@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_a_few_particles_are_followed_each_its_own_way(count):
    steps = np.random.default_rng(count).normal(0, 1, (count, 3))
    assert followed(cloud(count, 50) + 15 + np.multiply.outer(range(5), steps)) == (1, 0)


def test_unrelated_frames_get_next_to_no_links():
    frames = [measured(cloud(1000, seed=seed)) for seed in (1, 2)]
    once = predict_frame([detections(frames[0].positions)], np.zeros(1), 1)
    assert np.mean(link(once, frames[1], None, CORNERS).rows >= 0) < 0.02


def test_the_votes_are_the_likelihood_ratio_of_the_neighbours_partners():
    rng = np.random.default_rng(0)
    voters, clouds = rng.normal(0, 3, (2, 3, 3)), rng.normal(0, 3, (2, 3, 9))
    squares, densities = rng.uniform(0.5, 2, (2, 3)), np.array([0.01, 0.002])
    votes = np.empty((2, 4), np.float32)
    consensus._vote(voters.astype("f4"), clouds.astype("f4"), squares, densities, votes)
    for n, candidate in np.ndindex(votes.shape):
        others, step = np.delete(clouds[n].T, candidate, 0), clouds[n, :, candidate]
        sums = [
            multivariate_t(voter + step, square * np.eye(3), 3).pdf(others).sum()
            for voter, square in zip(voters[n], squares[n], strict=True)
        ]
        plain = np.log(0.5 + 0.5 * np.array(sums) / densities[n]).sum()
        assert votes[n, candidate] == pytest.approx(plain, abs=1e-3)


def test_two_results_share_only_mutual_neighbours_within_a_voxel():
    one = np.array([[0, 0, 0], [0.5, 0, 0], [9, 0, 0], [20, 0, 0.0]])
    other = np.array([[20.3, 0, 0], [0.4, 0, 0], [10.5, 0, 0]])
    assert np.array(same_particles(one, other)).tolist() == [[1, 3], [1, 0]]


def test_twins_are_told_from_close_pairs_of_chance():
    points = cloud(3000, 120)
    assert (twin_radius(points), twin_share(points)) == (TUNING.twin_radius, 0)
    doubled = np.r_[points, points[:750] + np.array([2, 0, 0])]
    assert 2 < twin_radius(doubled) < 3
    assert twin_share(doubled) == pytest.approx(0.2, abs=0.04)


def test_two_tracks_on_one_streak_become_one():
    places = [[0, 0, 0], [3, 0, 0], [30, 0, 0], [30, 3, 0]]
    prediction = expecting(measured(places, light=[2000, 1000, 2000, 1000]), (6, 0, 0))
    streaks = Streaks(4)
    assert len(streaks.without_twins(prediction)) == 4
    streaks._scale = 0.8**2 / 12
    left = streaks.without_twins(prediction)
    assert (left.tracks.tolist(), left.light[0]) == ([0, 2, 3], 3000)
    assert left.positions[0] == pytest.approx([1, 0, 0])


def test_no_blur_narrows_a_spot_by_half_along_any_direction():
    blurs = np.random.default_rng(0).normal(0, 0.6, (500, 1, 3))
    kept = drawable(blurs, np.ones((1, 2)))[:, 0]
    assert np.linalg.eigvalsh(kept[:, [[0, 1], [1, 2]]]).min() == pytest.approx(-0.45)
    is_slight = abs(blurs[:, 0]).max(axis=1) < 0.2
    assert np.array_equal(kept[is_slight], blurs[is_slight, 0])


def test_a_frame_without_particles_is_bridged():
    frames = frames_at(range(7))
    bridged = fitted([*frames[:3], None, *frames[4:]]).points[3]
    assert np.isnan(bridged.measured).all()
    assert np.abs(bridged.points[:, kalman.POSITION] - swirled(POINTS, 3)).max() < 0.15


def test_tracks_like_those_of_decoys_are_dropped():
    frames = frames_at(range(8))
    for first in range(7):
        places, is_decoy = cloud(60, seed=first + 1), np.arange(60) < 20
        for frame in (first, first + 1):
            tracks = 1000 * (first + 1) + np.arange(60)
            chance = detections(noisy(places, frame, 0.5), tracks, 2, light=300, is_decoy=is_decoy)
            frames[frame] = frames[frame].joined(chance)
    for own in fitted(frames).points.values():
        assert own.tracks.tolist() == list(range(400))


def test_a_pair_has_no_acceleration_and_no_error_of_it():
    points = fitted(frames_at([0, 1])).points[0].points
    assert np.isnan(points[:, kalman.ACCELERATION :: kalman.VARIANCES]).all()
    steps = swirled(POINTS, 1) - POINTS
    assert np.abs(points[:, kalman.VELOCITY] - steps).mean() < 0.05


@pytest.mark.parametrize(("pulse", "frequency"), [(0, 0), (4, 0.3), (1, 1.05)])
@pytest.mark.parametrize("gap", [0, 1e6])
def test_shaking_is_taken_out_but_not_a_pulsating_flow(pulse, frequency, gap):
    steps = np.arange(36)
    path = np.outer(2 * steps + pulse * np.sin(frequency * steps), [1, 0, 0])
    shaken = noisy(path, 7, 0.3)
    frames = [detections(noisy(POINTS[:60] + shaken[n], n)) for n in steps]
    if gap:
        frames[18:] = [replace(own, tracks=own.tracks + 100) for own in frames[18:]]
    tracks = fitted(frames, steps + gap * (steps >= 18), np.full(3, 0.3**2))
    found = np.array([own.points.mean(axis=0) for own in tracks.points.values()])
    true = np.outer(2 + frequency * pulse * np.cos(frequency * steps), [1, 0, 0])
    error = np.sqrt(np.square(found[:, kalman.VELOCITY] - true).mean())
    assert error < (0.15 if pulse else 0.06)
    assert error < 2 * np.sqrt(found[:, kalman.VARIANCES + kalman.VELOCITY].mean())
    assert (tracks.pulse > 0) == (pulse > 0)


def test_only_shifts_that_no_move_of_the_volume_explains_are_shaking():
    rng = np.random.default_rng(0)
    jacobians = rng.normal(size=(4, 2, 3))
    assert not volume_jitter(
        (jacobians @ rng.normal(size=(3, 200))).transpose(2, 0, 1), jacobians
    ).any()
    shifts = rng.normal(0, 0.5, (2000, 4, 2))
    moves = np.linalg.lstsq(jacobians.reshape(8, 3), shifts.reshape(-1, 8).T)[0]
    assert volume_jitter(shifts, jacobians) == pytest.approx(moves.var(axis=1), rel=0.1)


@pytest.mark.parametrize("is_gathered", [True, False])
def test_what_no_track_takes_is_counted_and_placed_if_it_gathers(is_gathered):
    points, centre = cloud(2000), np.array([[20, 50, 40]])
    is_lost = cdist(points, centre)[:, 0] < 20 if is_gathered else np.arange(2000) % 15 == 0
    found = {n: detections(points, np.arange(2000) + 2000 * n * is_lost) for n in range(6)}
    losses = measure_losses(found, dict.fromkeys(found, 0.0), doubts(found, 0.5, CORNERS), CORNERS)
    assert losses.shares[3] == pytest.approx(is_lost.mean(), abs=0.005)
    assert (losses.place is not None) == is_gathered
    if is_gathered:
        assert np.abs(losses.place - (centre + np.array([[-17], [17]]))).max() < 5


@pytest.mark.parametrize(
    ("instants", "alternate"),
    [([0, 1, 3, 4], True), ([0, 2, 3, 5, 6], True), ([0, 1, 2, 3], False), ([0, 1, 3, 6], False)],
)
def test_pauses_between_pairs_are_noticed(instants, alternate):
    found = dict(enumerate(frames_at(instants)))
    assert steps_alternate(found, {n: float(n) for n in found}) == alternate
    assert not steps_alternate(found, dict(enumerate(instants)))


def test_a_track_that_only_two_cameras_show_is_none():
    support = np.where(np.arange(len(POINTS)) < 30, 0.1, 0.9).astype(np.float32)
    found = {n: replace(detections(swirled(POINTS, n)), support=support) for n in range(6)}
    assert ((doubts(found, 0.5, CORNERS)[1] > 0.5) == (support < 0.5)).all()


def test_a_window_of_stuck_particles_goes_on_where_the_fluid_is_slow():
    rng = np.random.default_rng(0)
    fluid, window = cloud(600), np.c_[rng.uniform(0, 80, (150, 2)), np.full(150, 70)]
    is_slow = np.linalg.norm(fluid - [40, 40, 70], axis=1) < 14
    points = np.zeros((750, 2, 3))
    points[:, 0], points[:600, 1, 0] = np.r_[fluid, window], np.where(is_slow, 0.3, 3)
    frame = TrackPoints(np.arange(750), points, *np.ones((3, 750)))
    assert np.array_equal(stuck_tracks([frame] * 4, 1.0), np.arange(600, 750))


@pytest.mark.parametrize("creeps", [False, True])
def test_a_tracer_that_creeps_along_a_wall_is_not_stuck(creeps):
    frames, points = [], np.zeros((600, 2, 3))
    points[:, 0], points[1:, 1, 0] = cloud(600), 3
    for frame in range(20):
        points[0, 1, 0] = 0.03 * (1 if creeps else (-1) ** frame)
        frames.append(TrackPoints(np.arange(600), points.copy(), *np.ones((3, 600))))
    assert stuck_tracks(frames, 1.0).tolist() == [0] * (not creeps)
