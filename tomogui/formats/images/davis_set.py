"""DaVis's recordings: `NAME.set` beside a folder of streams, which `StreamSet.xml` lists.

A recording is a row of buffers. Like an `.im7`, each holds one or two frames of every camera.
"""

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tomogui.cameras.checks import checked_size
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.formats.images import davis
from tomogui.formats.images.base import Recording, read_exactly, unpack, unpack_low_first
from tomogui.formats.paths import resolve
from tomogui.formats.text import naming, read_text, reading
from tomogui.formats.trees import MAX_SETTINGS_BYTES, parse_xml
from tomogui.images.orientation import Orientation

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_MANIFEST = "StreamSet.xml"
_INDEX_HEADER = struct.Struct("<8xiii4x32s4xi")
_INDEX_START = 1024
_ENTRY = struct.Struct("<Iqq")  # the data file's number; offset and length in it
_PACKINGS = {
    "raw-16-bit": (unpack, 16),
    "raw-8-bit": (unpack, 8),
    "mono-12p": (unpack_low_first, 12),
    "mono-10p": (unpack_low_first, 10),
    "mono-12pmsb": (unpack, 12),
    "mono-10pmsb": (unpack, 10),
}
# Each subtracts an image and adds a level, in this order whatever the manifest's.
_CORRECTIONS = {
    "intensity-correction-1": ("scmos-1", 300),
    "dark-image-subtraction": ("dark", 0),
    "background-subtraction": ("bgnd", 0),
}
_ORIENTATIONS = {
    "rotate-180": Orientation(False, 180),
    "rotate-cw-90": Orientation(False, 90),
    "rotate-ccw-90": Orientation(False, 270),
    "horinzontal-mirror": Orientation(True, 0),  # DaVis's spelling
    "vertical-mirror": Orientation(True, 180),
    "rotate-cw-90-vertical-mirror": Orientation(True, 90),
    "rotate-ccw-90-vertical-mirror": Orientation(True, 270),
}
_EXPORT = "Export the images from DaVis as .im7 or TIFF."


def manifest_of(path: Path) -> Path | None:
    """Return the list of streams, if a path is a recording's `.set`, its folder, or that list."""
    if path.name.lower() == _MANIFEST.lower():
        return path
    folder = path.with_suffix("") if path.suffix.lower() == ".set" else path
    manifest = resolve(_MANIFEST, folder) if folder.is_dir() else None
    return manifest if manifest and manifest.is_file() else None


@dataclass(frozen=True)
class _ImageStream:
    """One or more of each buffer's frames: an index, and the files of pixels that it points to."""

    index: Path
    frames: range
    buffers: int
    size: tuple[int, int]
    packing: str
    compression: str

    def read(self, buffer: int, frame: int) -> Array:
        entry = buffer * len(self.frames) + self.frames.index(frame)
        with self.index.open("rb") as file:
            place = read_exactly(file, _INDEX_START + entry * _ENTRY.size, _ENTRY.size)
        number, offset, stored = _ENTRY.unpack(place)
        data = resolve(f"{self.index.name[:-6]}-{number}.ims", self.index.parent)
        with naming(data, "Copy it again."), reading(data), data.open("rb") as file:
            content = read_exactly(file, offset, stored)
        unpacked, bits = _PACKINGS[self.packing]
        length = -(-self.size[0] * self.size[1] * bits // 8)
        if self.compression == "IMX":
            content = davis.from_imx(np.frombuffer(content, np.uint8), 0, -(-length // 2)).tobytes()
        elif self.compression == "LZ4":
            content = davis.from_lz4(content, length)
        elif self.compression == "Zlib":
            content = zlib.decompressobj().decompress(content, length)
        if len(content) < length:
            raise TomoguiError(f"is truncated: {data.name} lacks a part of image {buffer + 1}.")
        return unpacked(content, bits, self.size)


@dataclass(frozen=True)
class _BufferFrame:
    """One of each buffer's frames, and what DaVis does to it on reading."""

    stream: _ImageStream
    number: int
    corrections: list[tuple[Path, int]]
    orientation: Orientation
    intensity_scale: tuple[float, float]

    @cached_property
    def _subtracted(self) -> list[Array]:
        images = []
        for path, level in self.corrections:
            with naming(path, "Copy it again."), reading(path):
                images.append(davis.open_im7(path).read(0).astype(np.int32) - level)
        return images

    def read(self, buffer: int) -> Array:
        pixels = self.stream.read(buffer, self.number)
        for image in self._subtracted:
            pixels = np.clip(pixels - image, 0, 2**16 - 1).astype(np.uint16)
        if self.intensity_scale != (1, 0):
            pixels = pixels.astype(np.float32) * self.intensity_scale[0] + self.intensity_scale[1]
        return self.orientation.of_image(pixels)


def open_set(manifest: Path) -> Recording:
    """Read the manifest and the streams' headers."""
    root, folder = parse_xml(read_text(manifest, MAX_SETTINGS_BYTES)), manifest.parent
    nodes = list(root.iter("ReaderInfo"))
    streams = [_stream(node, folder) for node in nodes if _is_reader(node, "FrameReader")]
    owners = {number: stream for stream in streams for number in stream.frames}
    if not owners or sorted(owners) != list(range(len(owners))):
        raise TomoguiError(f"{manifest}: lists no camera images, or not all of them. {_EXPORT}")
    frames = [_frame(root, folder, number, owners[number]) for number in range(len(owners))]
    sizes = tuple(each.orientation.of_size(each.stream.size) for each in frames)

    def read(frame: int) -> Array:
        buffer, number = divmod(frame, len(frames))
        return frames[number].read(buffer)

    # A recording that was broken off ends with its shortest stream.
    count = len(frames) * min(stream.buffers for stream in streams)
    return Recording(sizes[0], count, read, buffer_sizes=sizes)


def _is_reader(node: "Element", kind: str) -> bool:
    return node.get("Type") == f"Core.Set.Recording.{kind}"


def _frames_of(node: "Element") -> range:
    purpose = node.find("ContentPurpose")
    given = {} if purpose is None else purpose.attrib
    first, last = int(given.get("StartFrame", 0)), int(given.get("EndFrame", -1))
    return range(first, min(last + 1, davis.MOST_FRAMES)) if first >= 0 else range(0)


def _stream(node: "Element", folder: Path) -> _ImageStream:
    prefix, frames = node.get("FilePrefix", ""), _frames_of(node)
    index = resolve(f"{prefix}-0.ims", folder)
    if (name := node.get("Name", "Images")[:40]).upper() in ("MRAW", "GRAW", "CINE"):
        raise TomoguiError(f"{folder}: holds the cameras' own {name} files. Name those instead.")
    with naming(index, "Copy it again."), reading(index), index.open("rb") as file:
        head = read_exactly(file, 0, _INDEX_START)
        entries = (file.seek(0, 2) - _INDEX_START) // _ENTRY.size
    span, width, height, codec, is_float = _INDEX_HEADER.unpack_from(head)
    compression = codec.partition(b"\0")[0].decode("latin-1")
    decoder = read_text(resolve(f"{prefix}-decoder.xml", folder), MAX_SETTINGS_BYTES)
    coding = "floats" if is_float else (parse_xml(decoder).findtext("id") or "").strip()[:40]
    if coding not in _PACKINGS or compression not in ("", "Uncompressed", "IMX", "LZ4", "Zlib"):
        stored = f"{coding} {compression}".strip()
        raise TomoguiError(f"{index}: its pixels are stored as '{stored}', not read. {_EXPORT}")
    if span != len(frames) or not span:
        raise TomoguiError(f"{index.name} and {_MANIFEST} disagree on the number of frames.")
    size = checked_size((width, height))
    return _ImageStream(index, frames, entries // span, size, coding, compression)


def _frame(root: "Element", folder: Path, number: int, stream: _ImageStream) -> _BufferFrame:
    def prefixes(tag: str, key: Callable[["Element"], str]) -> dict[str, str]:
        nodes = (node for node in root.iter(tag) if number in _frames_of(node))
        return {key(node): node.get("FilePrefix", "") for node in nodes}

    transformers = prefixes("Transformer", lambda node: node.get("ID", ""))
    turns = [_ORIENTATIONS[name] for name in transformers if name in _ORIENTATIONS]
    unknown = transformers.keys() - _CORRECTIONS.keys() - _ORIENTATIONS.keys()
    if unknown or len(turns) > 1:
        names = ", ".join(sorted(unknown or transformers))[:120]
        raise TomoguiError(f"{folder}: DaVis applies '{names}' to it, and we cannot. {_EXPORT}")
    corrections = [
        (resolve(f"{transformers[name]}-{ending}.im7", folder), level)
        for name, (ending, level) in _CORRECTIONS.items()
        if name in transformers
    ]
    readers, scale = prefixes("ReaderInfo", lambda node: node.get("Type", "")), (1.0, 0.0)
    if prefix := readers.get("Core.Set.Recording.ScaleReader"):
        scales = parse_xml(read_text(resolve(f"{prefix}.scales", folder), MAX_SETTINGS_BYTES))
        for node in scales.iter("ScaleI"):
            scale = float(node.get("Factor", 1)), float(node.get("Offset", 0))
    return _BufferFrame(stream, number, corrections, turns[0] if turns else Orientation(), scale)
