"""The process that suits some vectors: its smoothness, its noise, and which vectors are wrong.

The likelihood of a sample gives the smoothness and the noise. Leaving each vector out shows the
wrong ones, and where the field is rougher or calmer than usual. Each needs the other, so they
alternate. A later instant starts from what the last one learnt, and only repeats the test.
"""

from dataclasses import dataclass, replace

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.jobs import Job, Step
from tomogui.velocity.incompressible.likelihood import Group, Smoothness, most_likely
from tomogui.velocity.incompressible.process import Layout, Process
from tomogui.velocity.incompressible.tuning import TUNING

_ROUNDS = 3
_MEDIAN_CHI_SQUARE = 2.366 / 3  # of three components, for each
_SURPRISE = 2.0  # the factor by which the usual χ² or noise may change before all is learnt anew


@dataclass(frozen=True, eq=False)
class Learnt:
    """A process, and how it predicts each particle from the others."""

    smoothness: Smoothness
    process: Process
    errors: Doubles
    """`[particle, set, axis]`."""
    variances: Doubles
    """(N, 3): what the process expects of the first set's errors."""
    stated_noise: float = 1.0
    usual_square: float = 1.0
    """The medians of the stated variances and of `squares`, when the smoothness was learnt."""

    @property
    def squares(self) -> Doubles:
        """Each particle's mean χ²."""
        return np.asarray((self.errors[:, 0] ** 2 / self.variances).mean(axis=1))

    @property
    def weights(self) -> Doubles:
        """(N, 3), for a regression on the errors."""
        return np.asarray(self.process.trust[:, None] / self.variances)

    def suits(self, errors: Doubles) -> bool:
        """Tell whether these standard deviations are like those that it was learnt from."""
        return 1 / _SURPRISE < _relative(errors)[1] / self.stated_noise < _SURPRISE


def learn(
    layout: Layout,
    values: Doubles,
    errors: Doubles,
    is_curl_free: bool,
    before: Learnt | None,
    trust: Doubles,
) -> Job[Learnt]:
    """Return the process that suits the first of some `[site, set, axis]` values.

    They should lie about zero. Of the standard deviations `errors`, only the ratios count.
    `trust` is what is known of each particle beforehand.
    """
    count, (noise, stated) = len(errors), _relative(errors)

    def tested(smoothness: Smoothness, trust: Doubles) -> Job[Learnt]:
        model = (
            smoothness.covariance,
            smoothness.noise * noise,
            trust,
            np.ones(count),
            np.ones(count),
        )
        return _tested(smoothness, Process(layout, *model), values)

    variance = _variance(values[:count, 0])
    smoothness = Smoothness(layout.seeding.distance, variance, float(is_curl_free))
    learnt = yield from tested(before.smoothness if before else smoothness, trust)
    if before:
        change = (np.median(learnt.squares) + 0.1) / (before.usual_square + 0.1)
        if 1 / _SURPRISE < change < _SURPRISE and before.suits(errors):
            return replace(
                learnt, stated_noise=before.stated_noise, usual_square=before.usual_square
            )
        smoothness = smoothness._replace(logs=before.smoothness.logs)
    for _ in range(_ROUNDS):
        yield Step("Choosing the smoothness")
        trust, roughness = learnt.process.trust, learnt.process.roughness
        roughness = roughness / np.exp(np.log(roughness).mean())
        smoothness = most_likely(_groups(layout, values[:, 0], noise, trust, roughness), smoothness)
        learnt = yield from tested(smoothness, trust)
        if np.abs(learnt.process.trust - trust).max() < 0.5:
            break
    return replace(learnt, stated_noise=stated, usual_square=float(np.median(learnt.squares)))


def _relative(errors: Doubles) -> tuple[Doubles, float]:
    """Return variances over their median, and that. None is taken as far surer than the usual."""
    is_known = np.isfinite(errors) & (errors > 0)
    usual = float(np.median(errors[is_known])) if is_known.any() else 1.0
    return np.square(np.where(is_known, np.minimum(errors / usual, 1e4), 1)) + 0.2, usual**2


def _variance(vectors: Doubles) -> float:
    """Return a component's variance, to which a few absurd vectors add little."""
    sizes = np.linalg.norm(vectors, axis=1)
    most, nearly_all = np.percentile(sizes, [97, 99.5], method="lower")
    spread = np.sqrt(np.mean(np.minimum(sizes, most) ** 2) / 3)
    return float(max(spread, 1e-3 * (nearly_all or sizes.max()), 1e-30) ** 2)


def _groups(
    layout: Layout, values: Doubles, noise: Doubles, trust: Doubles, roughness: Doubles
) -> list[Group]:
    """Return groups of trusted particles, from the calmest places to the roughest."""
    rows, groups = layout.tiles.rows, []
    is_used = np.r_[trust > 0.7, np.zeros(len(values) - len(trust) + 1, bool)]
    rows = rows[is_used[rows].any(axis=1)]
    order = np.argsort(roughness[rows[np.arange(len(rows)), is_used[rows].argmax(axis=1)]])
    count = min(TUNING.likelihood_groups, -(-len(trust) // TUNING.context))
    for own in rows[order[((np.arange(count) + 0.5) / count * len(order)).astype(int)]]:
        own = own[is_used[own]][: TUNING.context]
        factor = float(np.exp(np.log(roughness[own]).mean()))
        groups.append(Group(layout.sites.points[own], values[own], noise[own], factor))
    return groups


def _tested(smoothness: Smoothness, process: Process, values: Doubles) -> Job[Learnt]:
    """Leave out each vector. A wrong one misleads its neighbours, so those are tested again."""
    around, tiles = process.layout.seeding.around, None
    errors, variances = np.zeros((process.count, *values.shape[1:])), process.noise.copy()
    for _ in range(2 * _ROUNDS):
        own, own_variances = yield from process.left_out(values, tiles)
        done = np.isfinite(own[:, 0, 0])
        errors[done], variances[done] = own[done], own_variances[done]
        squares = (errors[:, 0] ** 2 / variances).mean(axis=1)
        medians = np.sort(squares[around], axis=1)[:, around.shape[1] // 2]
        usual = np.maximum(medians, np.median(squares)) / _MEDIAN_CHI_SQUARE + 1e-6
        excess = np.maximum(3 * squares / usual / TUNING.outlier - 1, 0)
        before, trust = process.trust, 1 / (1 + np.square(excess / 2))
        process, higher = replace(process, trust=trust), np.maximum(trust, before)
        changed = (higher > 3 * np.minimum(trust, before)) & (higher > 0.003)
        tiles = np.unique(process.layout.tiles.owners[: process.count][changed])
        if not len(tiles):
            break
    shares = (trust > 0.5)[around] * np.linspace(1.5, 0.5, around.shape[1])
    capped = np.minimum(squares, usual * TUNING.outlier / 3)
    local = ((capped[around] * shares).sum(axis=1) + 2 * usual) / (shares.sum(axis=1) + 2)
    roughness = np.clip(local, *TUNING.roughness)
    return Learnt(smoothness, replace(process, roughness=roughness), errors, variances)
