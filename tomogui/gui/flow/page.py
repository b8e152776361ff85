"""Flow in 3-D: `tomogui picture`, live."""

import json
from contextlib import suppress
from dataclasses import asdict

from tomogui.core.errors import TomoguiError
from tomogui.gui.document import Document
from tomogui.gui.flow.layers import LayerPanel
from tomogui.gui.flow.view import FlowView
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.command import CopyCommand
from tomogui.gui.kit.folder_watch import Poll
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.player import MOVIE_FILTERS, Player
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Choice, Notice, button, row
from tomogui.gui.readiness import stale_remark
from tomogui.rendering.scene import Scene
from tomogui.rendering.viewpoint import Viewpoint
from tomogui.workflows.pictures.picture import picturing
from tomogui.workflows.pictures.results import FlowResults
from tomogui.workflows.pictures.scenes import SceneMaker

_HINT = "No results yet. Run Process, where Particles and tracks also takes a folder of results."
_FILM_SIZES = {f"{w} × {h}": (w, h) for w, h in ((1920, 1080), (1280, 720), (3840, 2160))}


class FlowPage(SplitPage):
    """Follows the project's results, also while they are written, unless others are chosen."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self._maker: SceneMaker | None = None
        self._listed: object = None
        self._paths: object = None
        self._is_behind = False
        self._is_suited = False
        """Whether the ticks are those that suit these results."""
        self.layers = LayerPanel()
        self.view = FlowView(_HINT)
        self.player = Player("frame", self.is_drawing, self.view.picture)
        self.remarks = Notice()
        self.copy = CopyCommand(self._command)
        self.film = button("Save a film…", self._save_film, symbol="film")
        self.film_size = Choice(_FILM_SIZES, "The film's size")
        self.controls.setSpacing(9)
        self.controls.addWidget(self.layers)
        self.footer.addLayout(row(self.film, self.film_size))
        self.footer.addWidget(self.copy)
        self.view.below.addWidget(self.player)
        self.content.addWidget(self.remarks)
        self.content.addWidget(self.view, 1)
        self._lister, self._builder = Task(self), Task(self)
        self._lister.finished.connect(self._take_results)
        self._builder.finished.connect(self._take_scene)
        self._builder.idle.connect(self._catch_up)
        for task in (self._lister, self._builder):
            task.failed.connect(self._show_failure)
        Poll(self, self._list)
        for signal in (self.layers.edited, self.player.moved, self.player.playing_changed):
            signal.connect(self._build)
        document.status_changed.connect(self._list)
        document.status_changed.connect(self._show_remarks)

    def is_drawing(self) -> bool:
        """Tell whether the picture on show is about to change."""
        return self._builder.running or self.view.area.is_drawing

    def _list(self) -> None:
        """List the folders anew if they are others, or if a file in them has come or gone."""
        frames, fields = paths = self.document.results_folder, self.document.fields_folder
        state = paths, [path.stat().st_mtime_ns for path in paths if path and path.exists()]
        if self.isVisible() and state != self._listed:
            self._listed = state
            self._lister.start(lambda: (paths, FlowResults(frames, fields)))

    def _take_results(self, outcome: tuple[object, FlowResults]) -> None:
        paths, results = outcome
        old = self._maker.results if self._maker else None
        if not results.numbers:
            self._maker = None
            self._builder.abandon()
            self.player.set_numbers([])
            self.layers.offer([])
            self.view.set_scene(None)
        elif self._maker and old and paths == self._paths and results.extends(old):
            self._maker.results = results
            shown = self.player.number
            self.player.set_numbers(results.numbers)
            self._is_suited &= bool(results.fields) == bool(old.fields)
            if shown != self.player.number or not self._is_suited:
                self._build()
        else:
            self._maker = SceneMaker(results)
            self._is_suited = False
            self.player.set_numbers(results.numbers, results.best_number)
            self._build()
        self._paths = paths

    def _build(self) -> None:
        """A scene that has been begun is finished, so that a dragged slider shows its progress."""
        self._is_behind = self._builder.running
        if self._maker and self.player.number is not None and not self._is_behind:
            try:
                settings = self.layers.settings()
            except TomoguiError:  # Its form shows it.
                return
            if not self._is_suited:
                settings = settings.replace(surface=None, streamlines=None)
            self._builder.start(self._maker.making(self.player.number, settings))

    def _catch_up(self) -> None:
        if self._is_behind:
            self._build()

    def _take_scene(self, scene: Scene) -> None:
        if not (self._is_suited or self._is_behind):
            self._is_suited = True
            self.layers.suit(scene.layers)
            self.layers.surface.setCurrentIndex(0)
        self.layers.offer(self._maker.quantities if self._maker else [])
        self.view.set_scene(scene, self.player.is_playing)
        self._show_remarks()

    def _show_failure(self, error: TomoguiError) -> None:
        self.view.set_scene(None)
        self.view.show_hint(error)

    def _show_remarks(self) -> None:
        steps = self.document.frames_step, *["velocity"] * bool(self.document.fields_folder)
        stale = next(filter(None, (stale_remark(self.document, step) for step in steps)), "")
        warnings = self._maker.warnings[:2] if self._maker else ()
        self.remarks.say("\n".join(filter(None, (stale, *warnings))), "warning")

    def _save_film(self) -> None:
        if self._maker and (path := dialogs.save_file(self, "Save a film", MOVIE_FILTERS, "flow")):
            with suppress(TomoguiError):  # Its form shows it.
                options = self.layers.settings().model_dump() | asdict(self.view.area.viewpoint)
                options["size"] = _FILM_SIZES[self.film_size.currentText()]
                self.view.save(picturing(self._maker.results, path, None, options))

    def _command(self) -> list[object]:
        frames, fields = self.document.results_folder, self.document.fields_folder
        if self.player.number is None:
            raise TomoguiError(_HINT)
        area, usual = self.view.area, asdict(Viewpoint())
        words: list[object] = ["picture", frames or fields, "--out", "flow.png"]
        words += ["--fields", fields] if frames and fields else []
        words += ["--frame", self.player.number]
        values = self.layers.settings().model_dump(exclude_defaults=True)
        values |= {key: each for key, each in asdict(area.viewpoint).items() if each != usual[key]}
        values["size"] = (2 * area.width(), 2 * area.height())
        for key, value in values.items():
            text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
            words += ["--set", f"{key}={text}"]
        return words
