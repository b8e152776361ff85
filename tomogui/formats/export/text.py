"""Tables as text: CSV, and Tecplot's ASCII format."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.jobs import Job, Step
from tomogui.formats.export.content import Content, labelled

_ROWS_PER_STEP = 20_000


def write_csv(content: Content, path: Path) -> Job[None]:
    """Write a header of names and units, and a row per point."""
    header = ",".join(labelled(*column) for column in content.units().items())
    return _write_rows(content, path, header, ",", np.asarray)


def write_tecplot(content: Content, path: Path) -> Job[None]:
    """Write one ordered zone. The format has no NaN, so a missing value is 0."""
    extent = f"I={content.row_count()}"
    if content.lattice and not content.points:
        extent = "I={2}, J={1}, K={0}".format(*content.lattice.shape)
    header = tecplot_header(content.title, content.units())
    if content.row_count():  # A zone cannot be empty.
        header += f'\nZONE T="{content.title}", {extent}, F=POINT'
        if "track" in content.units():
            header += f", {tecplot_doubles(len(content.units()))}"
    return _write_rows(content, path, header, " ", np.nan_to_num)


def tecplot_header(title: str, units: Mapping[str, str]) -> str:
    """Return the lines that give a file's title, and its variables with their units."""
    # ParaView knows a coordinate by its name, and only with the unit written in this way.
    labels = (labelled(*column) for column in units.items())
    names = " ".join(f'"{label}"'.replace(" [", "(").replace("]", ")") for label in labels)
    return f'TITLE = "{title}"\nVARIABLES = {names}'


def tecplot_doubles(variables: int) -> str:
    """Return the part of a zone's header without which single precision would merge tracks."""
    return f"DT=({' '.join(['DOUBLE'] * variables)})"


def open_text(path: Path) -> TextIO:
    """Open a new ASCII file whose lines end alike on every system."""
    return path.open("w", encoding="ascii", newline="")


def write_columns(file: TextIO, columns: Sequence[Array], separator: str, step: Step) -> Job[None]:
    """Write columns side by side, integers in full, and yield `step` every so many rows."""
    line = separator.join("%d" if each.dtype.kind in "iu" else "%.9g" for each in columns) + "\n"
    for start in range(0, len(columns[0]), _ROWS_PER_STEP):
        yield step
        parts = (column[start : start + _ROWS_PER_STEP].tolist() for column in columns)
        file.write("".join(line % row for row in zip(*parts, strict=True)))


def _write_rows(
    content: Content, path: Path, header: str, separator: str, clean: Callable[[Array], Array]
) -> Job[None]:
    done, total = 0, content.row_count()
    with open_text(path) as file:
        file.write(header + "\n")
        for columns in content.column_blocks():
            step = Step("Exporting", done, total)
            yield from write_columns(file, list(map(clean, columns)), separator, step)
            done += len(columns[0])
