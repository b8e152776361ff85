"""Finding swapped, mirrored, turned and late cameras.

A fault is named only if mending it makes all cameras agree, and clearly better than they did. That
they agree poorly is no evidence by itself: dense seeding and a poor calibration do that too.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations, product
from statistics import median
from typing import NamedTuple

from tomogui.cameras.agreement import (
    SIGNIFICANT,
    Agreement,
    AgreementTest,
    Assignment,
    ImageChoice,
    Pair,
)
from tomogui.cameras.refinement.matching import partners
from tomogui.core.jobs import Job, Step
from tomogui.images.orientation import ORIENTATIONS

MOST_OFFSET = 4
"""Frames by which a camera may be found early or late."""

_STAGE = "Checking the cameras"
_CLEARLY = 1.4  # times the significance
_BEYOND_NOISE = 2.5
_NEARLY = 0.8
_AMPLE = 2.5 * SIGNIFICANT
_EXACT, _INEXACT, _SHIFTED = 0.25, 0.3, 0.6  # pixels
_MOST_PERMUTED = 8  # cameras
_MOST_PAIRS = 6


class Mixup(NamedTuple):
    """The assignment under which the cameras agree."""

    assignment: Assignment
    rival: Assignment | None = None
    """Another that does nearly as well, as a symmetric rig allows."""


def agreement_of(test: AgreementTest, assignment: Assignment | None = None) -> Agreement:
    """Return how surely the cameras see the same particles; by default, as they are."""
    return test.of_all(_pairs(test)[0], assignment or test.as_given)


def finding_mixup(test: AgreementTest, only_offsets: bool = False) -> Job[Mixup | None]:
    """Return how the images have to be given to the cameras, if that is not as they are."""
    given = agreement_of(test)
    # The significance grows as the root of the number of points.
    if given.disparity < _EXACT and (stride := int((given.significance / _AMPLE) ** 2)) > 1:
        test = test.thinned(stride)
    pairs, only_offsets = _pairs(test), only_offsets or given.is_sure
    found: dict[Assignment, float] = {}
    for pair, assignment in _candidates(test, pairs, only_offsets):
        yield Step(_STAGE)
        if assignment not in found and mends(test, assignment, test.as_given, pair):
            found[assignment] = max(_rank(test.of_all(p, assignment)) for p in {pair, *pairs[:3]})
    if not found:
        return None
    best = [each for each, score in found.items() if score >= _NEARLY * max(found.values())]
    # A symmetric rig fits the mirrored world too, and only perspective blurs that a little.
    error = {each: median(test.of_all(p, each).error for p in pairs) for each in best}
    limit = _CLEARLY * min(error.values())
    best = [each for each in best if error[each] <= limit + _EXACT / 2 * has_offsets(each)]
    best.sort(key=lambda each: (_extent(each), error[each]))
    rivals = [each for each in best[1:] if _is_rival(best[0], each)]
    return Mixup(best[0], rivals[0] if rivals else None)


def mends(test: AgreementTest, new: Assignment, old: Assignment, pair: Pair | None = None) -> bool:
    """Tell whether the cameras agree clearly better under one assignment than under another."""
    if new == old:
        return False
    pairs = _pairs(test)
    after, before = (test.of_all(pair or pairs[0], each) for each in (new, old))
    if after.significance < max(SIGNIFICANT, _NEARLY * before.significance):
        return False
    # In a slow or uniform flow a late camera agrees as surely as the others, but less exactly.
    if after.disparity < _EXACT and before.error > max(_INEXACT, 2 * after.error):
        return True
    if before.is_sure and after.is_sharper_than(before):
        return True
    # A poorly calibrated pair can fail by chance, so each assignment is judged by its best.
    judges = {pair or pairs[0], *pairs[:3]}
    now, then = (max(test.of_all(p, each).significance for p in judges) for each in (new, old))
    return now >= max(_CLEARLY * then, then + _BEYOND_NOISE)


def changed_cameras(assignment: Assignment) -> list[int]:
    """Return the cameras that do not keep their images as they are."""
    return [camera for camera, choice in enumerate(assignment) if choice != ImageChoice(camera)]


def has_offsets(assignment: Assignment) -> bool:
    """Tell whether some camera takes another frame."""
    return any(choice.offset for choice in assignment)


def _extent(assignment: Assignment) -> tuple[int, int]:
    """Of the explanations that fit alike, the smallest is the likeliest."""
    return len(changed_cameras(assignment)), sum(abs(choice.offset) for choice in assignment)


def _rank(agreement: Agreement) -> float:
    return agreement.significance * (1.5 if agreement.disparity < _SHIFTED else 1)


def _is_rival(one: Assignment, other: Assignment) -> bool:
    """Offsets have no rivals: one camera late is all the others early."""
    is_timed = has_offsets(one) or has_offsets(other)
    return not is_timed and len(changed_cameras(one)) == len(changed_cameras(other))


def _pairs(test: AgreementTest) -> list[Pair]:
    """Return the best pairs, with at least one that leaves out any given camera.

    A pair that is very poorly calibrated gives no points, so one that is confirmed comes first.
    """
    every = partners(test.cameras, test.box)[:_MOST_PAIRS]
    first = next((pair for pair in every if test.of_all(pair, test.as_given).is_sure), every[0])
    without = (next((pair for pair in every if camera not in pair), first) for camera in first)
    return list(dict.fromkeys([first, *without, *every]))


def _candidates(
    test: AgreementTest, pairs: Sequence[Pair], only_offsets: bool
) -> Iterator[tuple[Pair, Assignment]]:
    """Yield assignments worth testing, each with the pair of cameras to test it by."""
    given = test.as_given
    if len(given) == 2:
        yield from ((pairs[0], each) for each in _of_two_cameras(only_offsets))
        return
    for pair in pairs[:3] if only_offsets else pairs:
        choices = (
            choice if camera in pair else _best_choice(test, pair, camera)
            for camera, choice in enumerate(given)
        )
        yield pair, tuple(choices)
    if only_offsets:
        return
    for orientation in ORIENTATIONS[1:]:
        yield pairs[0], tuple(choice._replace(orientation=orientation) for choice in given)
    if len(given) <= _MOST_PERMUTED:
        for chosen in permutations(given, 2):
            yield pairs[0], _completed(test, pairs[0], (chosen[0], chosen[1]))
        for pair, (one, other) in product(pairs[1:4], combinations(range(len(given)), 2)):
            swap = {one: other, other: one}
            yield pair, tuple(ImageChoice(swap.get(camera, camera)) for camera in range(len(given)))


def _of_two_cameras(only_offsets: bool) -> Iterator[Assignment]:
    first, second = ImageChoice(0), ImageChoice(1)
    for offset in range(-MOST_OFFSET, MOST_OFFSET + 1):
        yield first, second._replace(offset=offset)
    if not only_offsets:
        yield second, first
        for orientation in ORIENTATIONS[1:]:
            yield first._replace(orientation=orientation), second
            yield first, second._replace(orientation=orientation)


def _best_choice(test: AgreementTest, pair: Pair, camera: int) -> ImageChoice:
    """Return the orientation or the frame in which a camera's own images fit a pair's points."""
    own, chosen = ImageChoice(camera), (ImageChoice(pair[0]), ImageChoice(pair[1]))

    def score(choice: ImageChoice) -> float:
        found = test.of_camera(pair, chosen, camera, choice)
        return (
            found.significance
            * (1 + 0.4 / (0.1 + found.error) + 0.2 / (0.1 + found.scatter))
            * (1.1 if choice == own else 1)
        )

    if not test.of_camera(pair, chosen, camera, own).is_sure:
        turned = [own._replace(orientation=each) for each in ORIENTATIONS]
        later = [own._replace(offset=n) for n in range(-MOST_OFFSET, MOST_OFFSET + 1)]
        best = max(turned + later, key=score)
        return (
            best if test.of_camera(pair, chosen, camera, best).significance > SIGNIFICANT else own
        )
    # The agreement rises towards the right frame, so few frames need be read.
    best = own
    while True:
        offsets = (n for n in (best.offset - 1, best.offset + 1) if abs(n) <= MOST_OFFSET)
        better = max([best, *(own._replace(offset=n) for n in offsets)], key=score)
        if better == best:
            return best
        best = better


def _completed(
    test: AgreementTest, pair: Pair, chosen: tuple[ImageChoice, ImageChoice]
) -> Assignment:
    """Give a pair the chosen images, and each other camera those that then fit it best."""
    taken = dict(zip(pair, chosen, strict=True))
    for camera in (camera for camera in range(len(test.cameras)) if camera not in pair):
        left = [choice for choice in test.as_given if choice not in taken.values()]
        fits = [test.of_camera(pair, chosen, camera, choice).significance for choice in left]
        if max(fits) < SIGNIFICANT:
            return test.as_given
        taken[camera] = left[fits.index(max(fits))]
    return tuple(taken[camera] for camera in sorted(taken))
