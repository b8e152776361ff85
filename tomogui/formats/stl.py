"""A body's closed surface in an STL file, binary or text."""

from contextlib import suppress
from io import BytesIO
from pathlib import Path

import numpy as np

from tomogui.core.errors import TomoguiError
from tomogui.formats.text import decode
from tomogui.solids.mesh import Mesh

MAX_TRIANGLES = 2_000_000
_HEADER, _BINARY_TRIANGLE, _TEXT_TRIANGLE = 84, 50, 300  # bytes


def read_stl(path: Path) -> Mesh:
    """Return the mesh in the file's own unit. It is closed, and all of it faces one way."""
    from trimesh import load_mesh

    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            stated = int.from_bytes(file.read(_HEADER)[-4:], "little")
            length = _HEADER + stated * _BINARY_TRIANGLE
            is_binary = 0 <= size - length < _BINARY_TRIANGLE  # Some programs pad the end.
            _check_count(path, stated if is_binary else size // _TEXT_TRIANGLE)
            file.seek(0)
            content = file.read(length if is_binary else size)
    except OSError as error:
        raise TomoguiError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    loaded = None
    with suppress(ValueError):
        if is_binary:  # The header is free text, in any encoding.
            content = bytes(_HEADER - 4) + content[_HEADER - 4 :]
        else:  # A comma can only be a decimal mark.
            content = decode(content).replace("\r", "\n").replace(",", ".").encode()
        loaded = load_mesh(BytesIO(content), file_type="stl")
    if loaded is None or not len(loaded.faces):
        raise TomoguiError(
            f"{path}: holds no triangles: it is no STL file, or is cut short. Export the body "
            "again, as STL."
        )
    _check_count(path, len(loaded.faces))
    mesh = Mesh(np.array(loaded.vertices, float), np.array(loaded.faces, np.int32))
    at_holes, opposed = mesh.faulty_edges()
    for edges, fault, remedy in (
        (at_holes, "is open: {} edges border a hole", "Close it, or export a solid body"),
        (opposed, "is partly inside out: at {} edges its triangles disagree", "Unify its normals"),
    ):
        if len(edges):
            place = ", ".join(f"{each:.4g}" for each in mesh.vertices[edges[0]].mean(axis=0))
            raise TomoguiError(
                f"{path}: the mesh {fault.format(f'{len(edges):,}')}, one of them at ({place}). "
                f"{remedy}, in the program that made it."
            )
    return mesh


def write_stl(path: Path, mesh: Mesh) -> None:
    """Write a binary file."""
    from trimesh import Trimesh

    Trimesh(mesh.vertices, mesh.faces).export(path, file_type="stl")


def _check_count(path: Path, triangles: int) -> None:
    if triangles > MAX_TRIANGLES:
        raise TomoguiError(
            f"{path}: the mesh has about {triangles:,} triangles, and the limit is "
            f"{MAX_TRIANGLES:,}. Export it more coarsely, or only the part near the box."
        )
