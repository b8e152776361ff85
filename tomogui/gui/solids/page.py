"""Walls and bodies: the experiment's `[[solids]]`, `tomogui coverage` and `tomogui align`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.experiment.settings import SolidSettings
from tomogui.experiment.solids import placed
from tomogui.formats.stl import read_stl
from tomogui.gui import drafts
from tomogui.gui.document import Document
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.fields import TupleField
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.task import Task, wait_for
from tomogui.gui.kit.widgets import (
    Choice,
    Hinted,
    Label,
    Notice,
    button,
    column,
    holder,
    row,
    section,
    tool_button,
)
from tomogui.gui.solids.views import SolidPictures, SolidViews, picturing_solids
from tomogui.workflows.solids.alignment import Aligned, AlignmentSettings, aligning
from tomogui.workflows.solids.placing import wall_through

_PICKING = (
    "Click point {} of 3 on the wall: in a slice, where the particles end or are mirrored; or on "
    "one mark in two cameras."
)
_ALIGNING = (
    "A wall becomes the plane through the origin, and a body gives its file's axes. The cameras "
    "and the results move together, into a new folder."
)
_STEPS_WITH_RESULTS = ("batch", "tracks", "velocity")


class SolidsPage(SplitPage):
    """Each change is one step of undo."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self._points: list[tuple[Doubles, int]] = []
        self._aligned_from: object = None
        self.add_wall = button("Wall by three clicks", self._toggle_picking, symbol="add")
        self.add_body = button("Load a mesh…", self._load_mesh, symbol="folder")
        self.choice, self.notice = Choice(), Notice()
        self.choice.setAccessibleName("Solid")
        self.remove = tool_button("remove", "Remove this solid", self._remove)
        self.wall = SettingsForm(SolidSettings, only=("point", "normal", "slip"))
        self.body = SettingsForm(SolidSettings, exclude=("point", "normal"))
        self.reverse = button("Exchange fluid and solid", self._reverse)
        self.centre = button("Move to the box's middle", self._centre)
        self.alignment = SettingsForm(AlignmentSettings, only=("normal",))
        self.align = button("Align the axes…", self._align, symbol="crosshair")
        self.through = TupleField([False] * 3, "middle")
        self.summary = Label(role="muted", wrap=True)
        self.views = SolidViews()
        self._hinted = Hinted(self.views)
        chooser = row(self.choice, self.remove, grow=[self.choice])
        aligner = section("Axes", Label(_ALIGNING, "muted", wrap=True), self.alignment, self.align)
        parts = chooser, self.wall, self.reverse, self.body, self.centre, aligner
        self._editor = holder(column(*parts))
        self.controls.addLayout(row(self.add_wall, self.add_body))
        self.controls.addWidget(self.notice)
        self.controls.addWidget(self._editor)
        slices = labelled("Slices through (mm)", self.through)
        self.controls.addWidget(section("Cameras that see", self.summary, slices))
        self.content.addWidget(self._hinted, 1)

        self._painter, self._aligner = Task(self), Task(self)
        self._painter.finished.connect(self._show_pictures)
        self._painter.failed.connect(self._hinted.show_hint)
        self._aligner.stepped.connect(lambda step: self.notice.say(f"{step.stage}…", "info"))
        self._aligner.finished.connect(self._adopt)
        self._aligner.failed.connect(self.notice.say)
        self.views.picked.connect(self._take_point)
        self.views.hinted.connect(lambda text: self.notice.say(text, "info"))
        self.choice.activated.connect(self._list)
        self.through.edited.connect(self.refresh)
        for form in (self.wall, self.body):
            form.changed.connect(lambda form=form: document.set(self._key, form.values()))
        document.changed.connect(self._list)
        self._list()

    def is_busy(self) -> bool:
        return self._aligner.running

    def refresh(self) -> None:
        document, experiment = self.document, self.document.experiment
        self.add_wall.setEnabled(experiment is not None)
        self.align.setEnabled(experiment is not None)
        if not experiment:
            self._painter.abandon()
            self._hinted.show_hint(document.missing())
            return
        self.views.make_room(len(experiment.cameras))
        with suppress(TomoguiError):  # The field marks it.
            through = self.through.value()
            job = picturing_solids(experiment, document.frame, through, document.results_folder)
            self._painter.start(job)

    @property
    def _key(self) -> str:
        return f"solids.{self.choice.currentIndex()}"

    def _tables(self) -> list[dict[str, Any]]:
        tables = self.document.get("solids")
        return (
            [each for each in tables if isinstance(each, dict)] if isinstance(tables, list) else []
        )

    def _list(self) -> None:
        tables, chosen = self._tables(), self.choice.currentIndex()
        self.choice.clear()
        for number, table in enumerate(tables, 1):
            name = Path(str(table["mesh"])).name if "mesh" in table else "wall"
            self.choice.addItem(f"Solid {number}: {name}")
        self.choice.setCurrentIndex(min(max(chosen, 0), len(tables) - 1))
        self._editor.setVisible(bool(tables))
        if tables:
            is_body = "mesh" in (table := tables[self.choice.currentIndex()])
            (self.body if is_body else self.wall).set_values(table)
            for widget in (self.wall, self.reverse, self.alignment, self.body, self.centre):
                widget.setVisible((widget in (self.body, self.centre)) == is_body)
        self.views.choose(self.choice.currentIndex())

    def _show_pictures(self, pictures: SolidPictures) -> None:
        self._hinted.show_hint("")
        self.summary.setText(pictures.summary)
        self.views.show_pictures(pictures)
        self.views.choose(self.choice.currentIndex())

    def _add(self, table: dict[str, Any], label: str) -> None:
        index = len(self._tables())
        self.document.set(f"solids.{index}", table, label)
        self.choice.setCurrentIndex(index)
        self._list()

    def _remove(self) -> None:
        self.document.set(
            self._key if self.choice.count() > 1 else "solids", None, "remove a solid"
        )

    def _reverse(self) -> None:
        if normal := self.document.get(f"{self._key}.normal"):
            self.document.set(
                f"{self._key}.normal", [0 - each for each in normal], "reverse a wall"
            )

    def _load_mesh(self) -> None:
        self.notice.clear()
        if path := dialogs.open_file(self, "Load a mesh", "STL surfaces (*.stl *.STL)"):
            self._add({"mesh": str(path)}, "add a body")

    def _centre(self) -> None:
        try:
            table, grid = self.body.settings(), Grid.parse(self.document.get("volume", {}))
            corners = wait_for(lambda: placed(read_stl(Path(table.mesh or "")), table).vertices)
        except TomoguiError as error:
            self.notice.say(error)
            return
        move = table.move + (grid.low + grid.high - corners.min(axis=0) - corners.max(axis=0)) / 2
        self.document.set(f"{self._key}.move", move.round(4).tolist(), "move a body")

    def _toggle_picking(self) -> None:
        self.views.is_picking = is_on = not self.views.is_picking
        self._points = []
        self.views.mark([])
        self.add_wall.setText("Stop clicking" if is_on else "Wall by three clicks")
        self.notice.say(_PICKING.format(1) * is_on, "info")
        if is_on and self.document.results_folder:
            self.views.setCurrentIndex(1)

    def _take_point(self, point: Doubles, view: int) -> None:
        self._points.append((point, view))
        points, views = map(list, zip(*self._points, strict=True))
        self.notice.say(_PICKING.format(len(points) + 1), "info")
        if len(points) == 3:
            try:
                if view >= 0 and set(views) == {view}:
                    raise TomoguiError("Those points fix only that slice. Click in another one.")
                wall = wall_through(np.array(points), self.document.require().grid)
            except TomoguiError as error:
                del self._points[2], points[2]
                self.notice.say(error, "warning")
            else:
                self._toggle_picking()
                table = {"point": wall.point.round(4), "normal": wall.normal.round(6)}
                self._add({key: (each + 0).tolist() for key, each in table.items()}, "add a wall")
                return
        self.views.mark(points)

    def _align(self) -> None:
        document = self.document
        try:
            experiment = document.require()
            settings = self.alignment.settings(solid=self.choice.currentIndex() + 1)
        except TomoguiError as error:
            self.notice.say(error)
            return
        if out := dialogs.choose_folder(self, "A new folder for the aligned experiment"):
            results = [each for each in (document.results_folder, document.fields_folder) if each]
            self._aligned_from = document.draft
            self._aligner.start(aligning(experiment, out, results, settings))

    def _adopt(self, aligned: Aligned) -> None:
        """Go on with the moved experiment. Results that were up to date stay so."""
        document, path = self.document, aligned.experiment.path
        if document.draft != self._aligned_from:
            self.notice.say(f"Wrote {path}. It was not taken up, since you have edited.", "warning")
            return
        records = {
            step: (record, bool(document.changed_part(step)))
            for step, record in document.records.items()
            if step in _STEPS_WITH_RESULTS and record.folder in aligned.folders
        }
        document.edit("align the axes", {"truth": None} | drafts.draft_of(aligned.experiment))
        with suppress(TomoguiError):
            document.require()
        for step, (record, is_stale) in records.items():
            assert record.folder
            inputs = record.made_from if is_stale else None
            document.set_note(step, record.note, inputs, aligned.folders[record.folder])
        self.notice.say(f"The axes are aligned. All that was moved is beside {path}.", "success")
