"""The mean, the fluctuations and the spectra of a folder of velocity fields."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from tomogui.batch.changes import changed_setting
from tomogui.batch.numbering import parse_range
from tomogui.batch.recipes import result_files
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.findings import Finding, FindingKind, FindingTally
from tomogui.core.jobs import Job, Step, finish
from tomogui.formats.velocity_file import load_velocity
from tomogui.velocity.field import VelocityField
from tomogui.velocity.settings import AssimilationSettings
from tomogui.velocity.spectra import LineSpectrum
from tomogui.velocity.statistics import Moments, agreement

_OWN_TO_A_PAIR = ("frame", "frames", "reconstruction", "tracking")

_OTHER_SETTINGS = FindingKind("other_settings", "{file} has other settings than {first}: {change}.")


def velocity_files(folder: Path, pairs: str | Sequence[int] = "") -> dict[int, Path]:
    """Return a folder's velocity files within `pairs`; there is at least one."""
    files = result_files(folder, "velocity")
    if files:
        chosen = parse_range(pairs, max(files) + 1, "pair")
        files = {number: path for number, path in files.items() if number in chosen}
    if not files:
        raise TomoguiError(
            f"{folder}: holds no velocity_000000.h5, ...{' in that range' if pairs else ''} "
            "Give a folder of velocity fields, or add --tracks for one of tracked frames."
        )
    return files


def averaging(
    folder: Path, pairs: str | Sequence[int] = "", viscosity: float | str | None = None
) -> Job[VelocityField]:
    """Return the mean field. The fields are read twice, and at most two are in memory at a time.

    Without a `viscosity`, the one in the fields' settings gives the dissipation rate, if any.
    """
    if isinstance(viscosity, int | float) and not 0 < viscosity < np.inf:
        message = f"viscosity: should be above 0 mm²/s, not {viscosity}. Water has about 1."
        raise TomoguiError(message, "viscosity")
    viscosity = AssimilationSettings.parse({"viscosity": viscosity}).viscosity
    files = velocity_files(folder, pairs)
    first_path = files[min(files)]
    before = load_velocity(first_path)
    settings = _shared_settings(before)
    viscosity = viscosity or before.settings.get("viscosity")
    moments = Moments(before, viscosity)
    compared: list[dict[str, float]] = []
    notes: list[Finding] = []
    inherited = FindingTally("Field")
    for done, (number, path) in enumerate(files.items()):
        yield Step("Averaging", done, len(files))
        field = load_velocity(path) if done else before
        if not moments.fits(field):
            raise TomoguiError(
                f"{path}: its vectors stand on other nodes than those of {first_path.name}. "
                "Compute all pairs with the same box and spacing."
            )
        if not notes and (change := changed_setting(settings, _shared_settings(field))):
            notes.append(_OTHER_SETTINGS(file=path.name, first=first_path.name, change=change))
        moments.add(field)
        inherited.add(number, field.findings)
        if number - 1 in files and (measures := agreement(before, field)):
            compared.append(measures)
        before = field
    mean = moments.mean_field()
    spectra = {f"spectrum_{axis}": LineSpectrum(mean, axis) for axis in "xyz"}
    for done, path in enumerate(files.values()):
        yield Step("Taking spectra", done, len(files))
        field = load_velocity(path)
        for spectrum in spectra.values():
            spectrum.add(field)
    if viscosity:
        settings["viscosity"] = viscosity
    names = compared[0] if compared else ()
    steadiness = {name: float(np.mean([each[name] for each in compared])) for name in names}
    return replace(
        mean,
        quality={**mean.quality, **steadiness},
        tables={name: table for name, each in spectra.items() if (table := each.table())},
        findings=(*notes, *inherited.merged()),
        settings={**settings, "pairs": f"{min(files)}:{max(files) + 1}"},
    )


def velocity_statistics(
    folder: str | PathLike[str],
    pairs: str | Sequence[int] = "",
    *,
    viscosity: float | str | None = None,
) -> VelocityField:
    """Average a folder of velocity fields.

    Parameters
    ----------
    folder : path
        Holds velocity_000000.h5, ...
    pairs : str or sequence of int, optional
        "A:B" for the fields A to B-1, or a list. The default is all.
    viscosity : float or str, optional
        In mm²/s, or "water" or "air", for the dissipation rate. The default is the one with
        which the fields were fitted, if any.

    Returns
    -------
    VelocityField
        The mean (mm/s). Its `statistics` hold the RMS (mm/s), the Reynolds stresses (mm²/s²) and
        the `dissipation` (mm²/s³). Its `tables` hold `spectrum_x`, `spectrum_y` and `spectrum_z`,
        with k in rad/mm and E in mm³/s².

    Raises
    ------
    TomoguiError
        If there is no field, or the fields stand on different nodes.

    Examples
    --------
    >>> mean = tomogui.velocity_statistics("fields", viscosity=1.0)
    >>> mean.quantity("u_rms").shape == mean.u.shape
    True
    >>> mean.quality["dissipation"] > 0
    True
    """
    mean = finish(averaging(Path(folder), pairs, viscosity))
    warn_about(mean.findings)
    return mean


def _shared_settings(field: VelocityField) -> dict[str, object]:
    return {key: value for key, value in field.settings.items() if key not in _OWN_TO_A_PAIR}
