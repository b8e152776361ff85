"""Averages of a folder's fields or tracks over the phases of a cycle."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tomogui.analysis.pod import phases_of_pair
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.jobs import Job, Step, finish, shown_as
from tomogui.formats.frame_file import read_summary
from tomogui.tracking.statistics import default_spacing
from tomogui.velocity.field import VelocityField
from tomogui.velocity.statistics import Moments
from tomogui.workflows.analysis import sources
from tomogui.workflows.analysis.pod import decomposing, saving_series
from tomogui.workflows.analysis.settings import ModeSettings, PhaseSettings
from tomogui.workflows.analysis.sources import Fields, Folder, Frames
from tomogui.workflows.flow.tracks import binning_tracks

NO_CYCLE = FindingKind(
    "no_cycle",
    "The two leading modes do not go round a circle, so they show no cycle, and these phases mean "
    "little. Give the frequency.",
)


def averaging_phases(
    folder: Path, frames: Frames, settings: PhaseSettings, out: Path | None
) -> Job[list[VelocityField]]:
    """The job of `phase_averages`."""
    tracks = None if sources.fields_folder(folder) else sources.tracks_folder(folder)
    doubts: tuple[Finding, ...] = ()
    if tracks and settings.frequency:
        files = sources.open_tracks(tracks, frames)
        numbers = np.array(files.numbers)
        phases = np.array([rows.time[:1].sum() for _, rows in files]) * settings.frequency
        grid = read_summary(files.paths[files.numbers[0]]).grid
        spacing = default_spacing(grid, files.row_count // settings.count)
    else:
        fields = Fields.in_folder(folder, frames)
        numbers, phases = fields.frame, fields.time * (settings.frequency or np.nan)
        if not settings.frequency:
            phases, doubts = yield from _phases_of_modes(folder, frames)
    if not np.isfinite(phases).all():
        message = "frequency: these results do not say when they hold. Leave the frequency out."
        raise TomoguiError(message, "frequency")
    parts = np.rint(phases * settings.count).astype(int) % settings.count
    if empty := settings.count - len(np.unique(parts)):
        raise TomoguiError(
            f"count: no instant falls into {empty} of the {settings.count} phases. Ask for fewer "
            "phases, or use more frames.",
            "count",
        )
    means = []
    for part in range(settings.count):
        own = numbers[parts == part].tolist()
        job = (
            binning_tracks(tracks, own, spacing)
            if tracks
            else _averaging(Fields({number: fields.paths[number] for number in own}))
        )
        step = Step("Averaging the phases", part, settings.count)
        mean = yield from shown_as(job, step)
        phase = part / settings.count
        means.append(
            replace(
                mean,
                findings=doubts,
                quality={**mean.quality, "phase": 360 * phase},
                settings={"analysis": "phase", **settings.model_dump()},
                time=phase / settings.frequency if settings.frequency else None,
            )
        )
    if out:
        yield from saving_series(means, np.arange(len(means)), out, tracks or fields.folder)
    return means


def phase_averages(
    folder: Folder,
    count: int = 8,
    frequency: float | None = None,
    frames: Frames = "",
    *,
    out: Folder | None = None,
) -> list[VelocityField]:
    """Average over equal parts of a cycle, as `tomogui phases` does.

    Parameters
    ----------
    folder : path
        Fields, or what `tomogui run` wrote. With a `frequency`, tracked frames too.
    count : int
        The parts of the cycle. Part k is centred on the phase 360° · k / count.
    frequency : float, optional
        In Hz, with phase 0 at frame 0. By default the phase is that of the two leading modes.
    frames : str or sequence of int, optional
        "A:B" for frames A to B-1, or a list. The default is all.
    out : path, optional
        A folder for the averages, as velocity_000000.h5, ….

    Returns
    -------
    list of VelocityField
        Each phase's mean (mm/s), with the stresses about it in its `statistics`.

    Examples
    --------
    >>> halves = tomogui.phase_averages("fields", count=2, frequency=0.4)
    >>> [field.quality["phase"] for field in halves]
    [0.0, 180.0]
    """
    settings = PhaseSettings.parse({"count": count, "frequency": frequency})
    means = finish(averaging_phases(Path(folder), frames, settings, Path(out) if out else None))
    warn_about(means[0].findings)
    return means


def _phases_of_modes(folder: Path, frames: Frames) -> Job[tuple[Doubles, tuple[Finding, ...]]]:
    pair = (yield from decomposing(folder, frames, ModeSettings(count=2))).coefficients
    if pair.shape[1] < 2:
        raise TomoguiError("frequency: the fields have only one mode. Give it in Hz.", "frequency")
    # The radius varies by 52% for two independent Gaussian coefficients, and not at all in a cycle.
    radii = np.linalg.norm(pair / pair.std(axis=0), axis=1)
    return phases_of_pair(pair), (NO_CYCLE(),) * bool(radii.std() > 0.4 * radii.mean())


def _averaging(fields: Fields) -> Job[VelocityField]:
    moments = Moments(fields.first)
    for field in fields:
        yield Step("Averaging")
        moments.add(field)
    return moments.mean_field()
