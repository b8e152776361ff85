"""What is found wrong with a recording or a result, as data. Its sentence is made last.

A module declares each kind beside the code that finds it, and calls the kind for a finding:

>>> LATE = FindingKind("late_trigger", "Camera {cameras} is {delay:.0%} of a frame late.")
>>> finding = LATE(cameras=[2], frames=range(4, 9), delay=0.3)
>>> finding.kind == LATE, finding.message
(True, 'Camera 3 is 30% of a frame late.')

Code decides by a finding's kind and figures, and never by its words.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, Literal, NamedTuple, Self

Severity = Literal["note", "warning", "error"]
"""A fault that was corrected; a result that may be wrong; a fault with which none can be right."""

_SEVERITIES: tuple[Severity, ...] = ("note", "warning", "error")
_MOST_RANGES = 5


class Place(NamedTuple):
    """A box in the world, by two corners in mm."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def between(cls, low: Iterable[float], high: Iterable[float]) -> Self:
        """Return the box between two corners, which may be arrays."""
        return cls(tuple(map(float, low)), tuple(map(float, high)))

    def __str__(self) -> str:
        sides = zip("xyz", self.low, self.high, strict=True)
        return ", ".join(f"{axis} = {a:.3g} to {b:.3g}" for axis, a, b in sides) + " mm"


class Remedy(NamedTuple):
    """A change of the experiment that mends a fault, which the window offers as a button."""

    label: str
    changes: Mapping[str, Any]
    """Top-level keys and whole tables of the experiment file."""


@dataclass(frozen=True)
class FindingKind:
    """One sort of fault. Kinds are equal by their `name`, which files store, so it must last."""

    name: str
    wording: str = field(compare=False, repr=False)
    """The cause and the remedy, for `str.format` with the figures, cameras, frames and place."""
    severity: Severity = field(default="warning", compare=False, repr=False)
    title: str = field(default="", compare=False, repr=False)
    """Two or three words for the window's sidebar."""

    def __call__(
        self,
        *,
        frames: Iterable[int] = (),
        cameras: Iterable[int] = (),
        place: Sequence[Iterable[float]] | None = None,
        remedy: Remedy | None = None,
        severity: Severity | None = None,
        **figures: Any,
    ) -> "Finding":
        """Return a finding. Cameras count from 0, and `place` is a low and a high corner in mm."""
        return Finding(
            self,
            severity or self.severity,
            tuple(map(int, frames)),
            tuple(map(int, cameras)),
            None if place is None else Place.between(*place),
            figures,
            remedy,
        )


@dataclass(frozen=True)
class Finding:
    """One fault of a recording or a result."""

    kind: FindingKind
    severity: Severity
    frames: tuple[int, ...] = ()
    cameras: tuple[int, ...] = ()
    """Counted from 0. Sentences count from 1."""
    place: Place | None = None
    figures: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """Numbers, and words such as a file's name, as JSON values."""
    remedy: Remedy | None = field(default=None, hash=False)
    source: str = ""
    """What it was taken over from, such as "Frames 0 to 9", to stand before the sentence."""

    @property
    def sentence(self) -> str:
        """The cause and the remedy, for people."""
        return self.kind.wording.format(
            cameras=", ".join(str(camera + 1) for camera in self.cameras),
            frames=describe_numbers(self.frames),
            place=self.place,
            **self.figures,
        )

    @property
    def message(self) -> str:
        """The sentence after its source."""
        return f"{self.source}: {self.sentence}" if self.source else self.sentence

    @property
    def subject(self) -> Hashable:
        """What findings share that differ only in their frames, their place and their numbers."""
        words = sorted(item for item in self.figures.items() if isinstance(item[1], str))
        return self.kind, self.cameras, tuple(words)

    def taken_from(self, source: str) -> Self:
        """Return the finding as another result inherits it."""
        return replace(self, source=source)

    def to_json(self) -> dict[str, Any]:
        """Return the finding as files store it."""
        return {
            "kind": self.kind.name,
            "severity": self.severity,
            "frames": self.frames,
            "cameras": self.cameras,
            "place": self.place,
            "figures": dict(self.figures),
            "remedy": self.remedy,
            "source": self.source,
            "sentence": self.sentence,
        }

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "Finding":
        """Return a stored finding. It keeps its sentence, since its kind may be gone by now."""
        literal = str(stored["sentence"]).replace("{", "{{").replace("}", "}}")
        if stored["place"]:  # It must follow when findings are merged.
            literal = literal.replace(str(Place.between(*stored["place"])), "{place}")
        if stored["severity"] not in _SEVERITIES:
            raise ValueError("one of its findings has an unknown severity")
        finding = FindingKind(str(stored["kind"]), literal, stored["severity"])(
            frames=stored["frames"],
            cameras=stored["cameras"],
            place=stored["place"],
            remedy=stored["remedy"] and Remedy(*stored["remedy"]),
            **stored["figures"],
        )
        return finding.taken_from(str(stored["source"]))


UNCLASSIFIED = FindingKind("unclassified", "{text}")
"""A bare sentence: an error without a kind, or a warning in a file of release 0.2 or earlier."""


class HasFindings:
    """Gives a result its findings as sentences."""

    findings: tuple[Finding, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of `findings`."""
        return tuple(finding.message for finding in self.findings)


class FindingTally:
    """Merges the findings of many results. Each subject, and so each camera, stays apart."""

    def __init__(self, noun: str = "Frame") -> None:
        self._noun = noun
        self._merged: dict[Hashable, tuple[Finding, set[int], set[int]]] = {}

    def add(self, number: int, findings: Iterable[Finding]) -> None:
        """Count in the findings of the result of that number."""
        for new in findings:
            old, numbers, frames = self._merged.get(new.subject) or (new, set(), set())
            numbers.add(number)
            frames.update(new.frames)
            severity = max(old.severity, new.severity, key=_SEVERITIES.index)
            joined = replace(old, severity=severity, place=_around(old.place, new.place))
            self._merged[new.subject] = joined, numbers, frames

    def merged(self) -> tuple[Finding, ...]:
        """Return each subject once: with its first figures, all its frames, and all its places."""
        return tuple(
            replace(
                finding,
                frames=tuple(sorted(frames or numbers)),
                source=f"{self._noun}{'s' * (len(numbers) > 1)} {describe_numbers(numbers)}",
            )
            for finding, numbers, frames in self._merged.values()
        )


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings by falling severity, and otherwise in their order."""
    return sorted(findings, key=lambda finding: -_SEVERITIES.index(finding.severity))


def describe_numbers(numbers: Iterable[int]) -> str:
    """Return numbers as ranges, such as "0 to 3, 7", cut short if there are many."""
    pairs = groupby(enumerate(sorted(numbers)), key=lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in run] for _, run in pairs]
    named = (f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs[:_MOST_RANGES])
    rest = sum(map(len, runs[_MOST_RANGES:]))
    return ", ".join(named) + f" and {rest:,} more" * bool(rest)


def _around(one: Place | None, other: Place | None) -> Place | None:
    if not (one and other):
        return one or other
    return Place.between(map(min, one.low, other.low), map(max, one.high, other.high))
