"""ParaView's collection file, which gives other files their times."""

from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree

from tomogui.formats.atomic import atomic_path


def write_pvd(instants: Iterable[tuple[float, list[Path]]], path: Path) -> None:
    """List the files of each time, which lie in or below the collection's folder."""
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for time, files in instants:
        for part, file in enumerate(files):
            name = file.relative_to(path.parent).as_posix()
            attributes = {"timestep": f"{time:.12g}", "part": str(part), "file": name}
            ElementTree.SubElement(collection, "DataSet", attributes)
    ElementTree.indent(root)
    with atomic_path(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, "utf-8", xml_declaration=True)
