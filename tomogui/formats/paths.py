"""Finding the files that a path or a pattern means, also if it was written on another system."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from fnmatch import translate
from functools import lru_cache
from itertools import chain
from pathlib import Path

from tomogui.core.limits import MAX_CAMERAS

_STRAY = re.compile(
    r"^[.~]|^(thumbs\.db|ehthumbs\.db|desktop\.ini|__macosx|@eadir|icon\r)$|(_targets|~|"
    r"zone\.identifier|\.(txt|xml|json|ya?ml|toml|csv|log|md|ini|db|chd|set|par|ori|addpar|rec|"
    r"bak|tmp|lnk|partial|py|m|h5|pdf|zip|html|outdated|damaged))$|^flow\.png$"
)
_FRAME_NUMBER = re.compile(r"%\d*[di]|#+|\{\w*(:\d*d?)?\}")
_CAMERA_WORD = re.compile(r"(cam|camera|kamera)[ _.-]?$")
_CAMERA_LETTER = re.compile(r"((?<![a-z])c|view)[ _.-]?$")
_UNWRITABLE = re.compile(r"[\\\x00-\x1f\x7f\udc80-\udcff]")
_DIGITS = "\0"  # stands for a number in a pattern, since no name can hold it


def natural_key(text: str) -> tuple[str | int, ...]:
    """Return words and numbers in turn, so that `6.tif` sorts before `10.tif`."""
    parts = re.split(r"([0-9]+)", _folded(text))
    return tuple(int(part) if index % 2 else part for index, part in enumerate(parts))


def resolve(text: str, folder: Path) -> Path:
    """Return the absolute path that `text` means in a file of `folder`. It may be a pattern.

    Backslashes separate folders, and a name that exists only in another case is taken in that.
    A name may be written as by `path_text`.
    """
    literal = folder.absolute() / text
    if "\\" in str(literal.parent) and os.path.isdir(literal.parent):  # noqa: PTH112
        return _without_dots(literal)
    written = os.path.expanduser(text.replace("\0", "").replace("\\", "/"))  # noqa: PTH111
    path = folder.absolute() / written
    if not os.path.lexists(path):
        wanted, path = path, Path(path.anchor)
        for name in wanted.parts[1:]:
            if not os.path.lexists(path / name):
                names = (each.name for each in _entries(path))
                alike = [each for each in names if _folded(_escaped(each)) == _folded(name)]
                name = alike[0] if len(alike) == 1 else name
            path /= name
    return _without_dots(path)


def _without_dots(path: Path) -> Path:
    """Drop `..` as the system does, to which a link's parent is that of its target."""
    if ".." not in path.parts:
        return path
    cut = len(path.parts) - path.parts[::-1].index("..")
    return Path(os.path.realpath(Path(*path.parts[:cut]))).joinpath(*path.parts[cut:])


def relative_text(path: Path, folder: Path) -> str:
    """Return how a file of `folder` names `path`: relatively, if they are likely to move as one."""
    if path.is_relative_to(folder):
        return path_text(path.relative_to(folder))
    real = folder.resolve()
    for steps, parent in enumerate(real.parents[:2], 1):
        if path.is_relative_to(parent) and len(parent.parts) > 2:
            return "../" * steps + path_text(path.relative_to(parent))
    return path_text(path)


def path_text(path: Path) -> str:
    """Return a path as a setting. Backslashes, line ends and bytes that are no text become %XX."""
    return _escaped(path.as_posix())


def _escaped(text: str) -> str:
    return _UNWRITABLE.sub(lambda match: f"%{ord(match[0]) % 256:02X}", text)


def find_files(pattern: Path) -> list[Path]:
    """Return the files of an absolute pattern or of a folder, in natural order, without strays.

    Case does not count. Brackets, `%04d`, `####` and `{}` stand for themselves, unless nothing
    matches in that way. Then brackets are a class, and the others a number.
    """
    if os.path.isfile(pattern):  # noqa: PTH113
        return [pattern]
    parts = (*pattern.parts[1:], "*") if os.path.isdir(pattern) else pattern.parts[1:]  # noqa: PTH112
    files = list(_matches(Path(pattern.anchor), parts, False))
    if not files and "[" in str(pattern):
        files = list(_matches(Path(pattern.anchor), parts, True))
    if not files and _FRAME_NUMBER.search(str(pattern)):
        numbered = tuple(_FRAME_NUMBER.sub(_DIGITS, part) for part in parts)
        files = list(_matches(Path(pattern.anchor), numbered, False))
    return in_natural_order(files)


def without_headers(files: list[Path]) -> list[Path]:
    """Drop the header that Photron writes beside films, and beside TIFF files too."""
    return [file for file in files if file.suffix.lower() not in (".cih", ".cihx")] or files


def camera_patterns(
    files: list[Path], count: int | None = None, named_only: bool = False
) -> list[str | list[str]]:
    """Return a pattern for each camera, if these are the files of several; else nothing.

    A part of the names tells the cameras apart if it follows "cam". Unless `named_only`, it also
    does if it follows "c" or "view", or if it alone takes `count` values, each equally often.
    """
    files = without_headers(files)
    names = [name_parts(file) for file in files]
    if len(set(map(len, names))) != 1:
        return []
    columns = list(zip(*names, strict=True))
    varying = [at for at, column in enumerate(columns) if len(set(column)) > 1]

    def following(word: re.Pattern[str]) -> list[int]:
        return [at for at in varying if at % 2 and word.search(str(columns[at - 1][0]))]

    # Where nothing else changes, as in cam_1.tif to cam_500.tif, the number may be the frame's.
    places = following(_CAMERA_WORD) if len(varying) > 1 else []
    if not named_only:
        sized = [at for at in varying if len(set(columns[at])) == count]
        even = [at for at in sized if len(set(Counter(columns[at]).values())) == 1]
        lettered = following(_CAMERA_LETTER) + following(_CAMERA_WORD)
        places = places or [at for at in lettered if len(varying) > 1 or at in sized]
        places = places or (even if len(even) == 1 and len(varying) > 1 else [])
    if not places:
        return []
    groups: dict[str | int, list[Path]] = {}
    for label, file in zip(columns[places[0]], files, strict=True):
        groups.setdefault(label, []).append(file)
    if len(groups) > MAX_CAMERAS:
        return []
    return [pattern_for(groups[label]) for label in sorted(groups)]


def camera_folders(folder: Path) -> list[Path]:
    """Return the folder itself if it holds files, or else those of its folders that do."""
    if find_files(folder):
        return [folder]
    inner = [each for each in folder.glob("*") if each.is_dir() and not is_stray(each.name)]
    return in_natural_order(list(filter(find_files, inner))) or [folder]


def in_natural_order(files: list[Path]) -> list[Path]:
    """Sort by folder, then by name, with numbers by their value. Each file stands once."""
    return sorted(set(files), key=lambda path: (name_parts(path), str(path)))


def name_parts(path: Path) -> tuple[str | int, ...]:
    """Return the natural key of a path less its extension, unless that is a number."""
    return _name_parts(str(path))


@lru_cache(maxsize=2**17)  # The window lists a long recording again after each edit.
def _name_parts(text: str) -> tuple[str | int, ...]:
    return natural_key(re.sub(r"\.[A-Za-z]\w{0,3}$", "", text))


def is_stray(name: str) -> bool:
    """Tell whether a file is one that systems and tools leave among images."""
    return bool(_STRAY.search(name.lower()))


def _matches(folder: Path, parts: tuple[str, ...], with_classes: bool) -> Iterator[Path]:
    part, rest = parts[0], parts[1:]
    if rest and os.path.isdir(folder / part):  # noqa: PTH112
        yield from _matches(folder / part, rest, with_classes)
        return
    if part == "**" and rest:
        yield from _matches(folder, rest, with_classes)
    wanted = _folded(part) if with_classes else _folded(part).replace("[", "[[]")
    fits = re.compile(translate(wanted).replace(_DIGITS, "[0-9]+")).match
    for entry in _entries(folder):
        if is_stray(entry.name) or not fits(_folded(entry.name)):
            continue
        if not rest:
            if not entry.is_dir():  # A broken link stays, so that its frame is named.
                yield folder / entry.name
        elif entry.is_dir(follow_symlinks=part != "**"):
            yield from _matches(folder / entry.name, parts if part == "**" else rest, with_classes)


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except OSError:
        return []


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).lower()


def locate(text: str, folder: Path) -> Path:
    """Find what another tool's project names from a working folder or a computer that is gone.

    The longest end of the path that exists in or just above `folder` wins.
    """
    plain = resolve(text, folder)
    parts = [part for part in re.split(r"[\\/]+", text) if part not in ("", ".", "..")]
    tails = ("/".join(parts[start:]) for start in range(max(len(parts) - 12, 0), len(parts)))
    homes = (folder, *folder.absolute().parents[:1])
    others = (resolve(tail, home) for tail in tails for home in homes)
    # A bare pattern, such as *.tif, would fit the images of any camera.
    candidates = (path for path in others if path.parent not in homes or path.name[:1] != "*")
    return next((path for path in chain([plain], candidates) if _exists(path)), plain)


def _exists(pattern: Path) -> bool:
    return os.path.exists(pattern) or ("*" in pattern.name and bool(find_files(pattern)))  # noqa: PTH110


def pattern_for(files: list[Path]) -> str | list[str]:
    """Return a pattern that finds just these files in this order, or else a list of them."""
    if len(files) == 1:
        return str(files[0])
    names = [file.name for file in files]
    start = _shared_start(names).rstrip("0123456789")
    end = _shared_start([name[len(start) :][::-1] for name in names])[::-1]
    for name in (f"*{files[0].suffix}", f"{start}*{end.lstrip('0123456789')}", f"{start}*{end}"):
        if find_files(files[0].parent / name) == files:
            return str(files[0].parent / name)
    return [str(file) for file in files]


def _shared_start(texts: list[str]) -> str:
    return os.path.commonprefix(texts)  # noqa: RUF071


def patterns_like(pattern: str, camera: int, count: int) -> list[str]:
    """Return a pattern for each of `count` cameras, if one number in `pattern` is the camera's."""
    for match in reversed(list(re.finditer(r"[0-9]+", pattern))):
        first, width = int(match[0]) - camera, len(match[0])
        if first not in (0, 1):
            continue
        before, after = pattern[: match.start()], pattern[match.end() :]
        others = [f"{before}{first + index:0{width}}{after}" for index in range(count)]
        # In the name of a single file, a number is the frame's unless it says otherwise.
        is_frame = not re.search(r"[*/\\]", after) and os.path.isfile(pattern)  # noqa: PTH113
        is_frame &= not re.search(r"(?i)(cam(era)?|\bc|_c)[ _-]?$", before)
        if not is_frame and all(find_files(Path(each)) for each in others):
            return others
    return []
