"""The optics file: what was learnt from a recording, kept beside its frames."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomogui.formats import hdf5
from tomogui.image_model import fields, spots
from tomogui.image_model.autocorrelation import SpotGuess
from tomogui.image_model.mirror import Mirror
from tomogui.image_model.model import SIDES, Optics
from tomogui.image_model.spline import knot_offsets
from tomogui.image_model.working_grid import WorkingGrid
from tomogui.solids.plane import Plane

NAME, KIND, FORMAT = "optics.h5", "optics", 1
_NUMBERS = ("brightness", "faintest", "gain_spread", "size_spread", "twin_radius")
_OPTIONAL_NUMBERS = ("shot_noise", "model_error")


@dataclass(frozen=True, eq=False)
class LearntRecording:
    """What all frames of a recording are solved with."""

    sample: tuple[int, ...]
    """The frames that give the steady light, and of which the first few gave the optics."""
    origin: Mapping[str, Any]
    """What identifies those frames, and the settings."""
    cameras: tuple[int, ...] = ()
    """The cameras that `optics` describes: those that were not blank."""
    optics: Optics | None = None

    def optics_of(self, cameras: list[int]) -> Optics | None:
        """Return the optics of some cameras, if all of them have been learnt."""
        if self.optics is None or tuple(cameras) == self.cameras:
            return self.optics
        if not set(cameras) <= set(self.cameras):
            return None
        return self.optics.of_cameras([self.cameras.index(camera) for camera in cameras])


def write_optics_file(learnt: LearntRecording, path: Path) -> None:
    """Write the file, whole or not at all."""
    with hdf5.create_file(path, KIND, FORMAT, learnt.origin.get("settings", {})) as file:
        hdf5.write_json(file, "origin", dict(learnt.origin))
        file["sample"], file["cameras"] = (
            np.array(learnt.sample, int),
            np.array(learnt.cameras, int),
        )
        if (optics := learnt.optics) is None:
            return
        hdf5.write_json(file, "grid", optics.grid.model_dump())
        file.attrs.update(
            {
                name: getattr(optics, name)
                for name in (*_NUMBERS, *_OPTIONAL_NUMBERS, "shakes", "is_crowded")
            }
        )
        for name in ("margins", "gains", "disparity", "signal_to_noise"):
            file[name] = getattr(optics, name)
        if mirror := optics.mirror:
            file["mirror/wall"] = [mirror.wall.point, mirror.wall.normal]
            file["mirror/reflectances"] = mirror.reflectances
        for camera, guess, spot in zip(learnt.cameras, optics.guesses, optics.spots, strict=True):
            own = {"spot": spot.coefficients, "axes": spot.axes, **guess._asdict()}
            file.update({f"camera_{camera + 1}/{name}": value for name, value in own.items()})


def read_optics_file(path: Path) -> LearntRecording:
    """Read what `write_optics_file` wrote."""
    with hdf5.open_file(path, KIND, FORMAT) as file:
        sample, cameras = (
            tuple(hdf5.read_array(file, name, (None,), np.int64).tolist())
            for name in ("sample", "cameras")
        )
        optics = _optics(file, cameras, path) if "gains" in file else None
        return LearntRecording(sample, hdf5.read_json(file, "origin"), cameras, optics)


def _optics(file: h5py.File, cameras: tuple[int, ...], path: Path) -> Optics:
    def read(name: str, *shape: int | None, dtype: type = np.float64) -> Any:
        values = hdf5.read_array(file, name, shape, dtype)
        if not np.isfinite(values).all():
            raise ValueError(f"some numbers of '{name}' are not finite")
        return values

    groups, count = [f"camera_{camera + 1}" for camera in cameras], len(cameras)
    tables = [read(f"{group}/spot", None, None, None, dtype=np.float32) for group in groups]
    squares = [(len(knot_offsets(side)),) * 2 for side in SIDES]
    if not all(0 < len(own) <= spots.QUARTIC and own.shape[1:] in squares for own in tables):
        raise ValueError("a spot has an unknown size")
    numbers = {name: float(file.attrs[name]) for name in _NUMBERS}
    numbers |= {name: float(file.attrs.get(name, 0)) for name in _OPTIONAL_NUMBERS}
    margins = read("margins", 2, 3, dtype=np.int64)
    guesses = [SpotGuess(read(f"{g}/covariance", 2, 2), read(f"{g}/separation", 2)) for g in groups]
    positive = [numbers["brightness"], numbers["faintest"], *margins.ravel()]
    positive += [own[0].sum(dtype=float) for own in tables]
    positive += [np.linalg.eigvalsh(guess.covariance)[0] for guess in guesses]
    if not (np.isfinite([*numbers.values()]).all() and min(positive) > 0):
        raise ValueError("some of its numbers are impossible")
    mirror = None
    if "mirror" in file:
        mirror = Mirror(Plane(*read("mirror/wall", 2, 3)), read("mirror/reflectances", count))
    return Optics(
        WorkingGrid.parse(hdf5.read_json(file, "grid"), f"{path}: grid"),
        margins,
        tuple(guesses),
        tuple(
            spots.SpotModel(own, read(f"{g}/axes", 3, 4))
            for own, g in zip(tables, groups, strict=True)
        ),
        read("gains", fields.TERMS, count),
        read("disparity", 2, fields.TERMS, count),
        read("signal_to_noise", count),
        is_crowded=bool(file.attrs.get("is_crowded")),
        shakes=bool(file.attrs["shakes"]),
        mirror=mirror,
        **numbers,
    )
