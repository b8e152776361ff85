"""Cameras: the calibrations and the box, with pictures of how they fit together."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PySide6.QtWidgets import QTabWidget

from tomogui.cameras.field_of_view import suggest_grid
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.core.limits import MAX_CAMERAS
from tomogui.experiment.project_tables import camera_files, draft_camera, project_tables
from tomogui.experiment.projects import is_project
from tomogui.experiment.settings import CameraSettings, Framing
from tomogui.experiment.survey import CAMERA_COLUMNS
from tomogui.gui.cameras.chooser import CameraChooser, DropPage, fit_table
from tomogui.gui.cameras.editor import CameraEditor, RigEditor
from tomogui.gui.cameras.light import LightView
from tomogui.gui.cameras.overview import Overview, overview
from tomogui.gui.cameras.pictures import OutlineGrid, OutlineView, RigView
from tomogui.gui.document import Document
from tomogui.gui.doubts import Doubts
from tomogui.gui.files import may_discard
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.fields import PathField
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.task import Task, wait_for
from tomogui.gui.kit.widgets import (
    Fold,
    Label,
    Notice,
    button,
    column,
    holder,
    row,
    section,
    tool_button,
)

_PROJECTS = "Projects (*.yaml *.yml *.par *.txt);;All files (*)"


class CamerasPage(DropPage):
    """Edits the calibrations and the volume of the document."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.overview = Overview([], None, [])
        self._task, self._suggestion = Task(self), Task(self)
        self.controls.addWidget(Doubts(self, ["cameras"]))
        self._add_controls()
        self._add_content()
        self._task.finished.connect(self._show_overview)
        self._task.failed.connect(self.notice.say)
        self._task.warned.connect(self._warn)
        self._suggestion.finished.connect(self._use_box)
        self._suggestion.failed.connect(self.box_notice.say)
        document.replaced.connect(self._suggestion.cancel)
        self.chooser.chosen.connect(self._show_camera)
        self.table.selected.connect(self.chooser.setCurrentIndex)
        self.calibration.edited.connect(self._set_calibration)
        self.parameters.edited.connect(self._set_parameters)
        self._show_overview(self.overview)

    def _add_controls(self) -> None:
        tip = "Choose a calibration file for each camera: of tomogui, OpenPTV, OpenLPT, MyPTV, "
        self.add = button("Add cameras…", self._add, symbol="add", tip=f"{tip}proPTV or OpenCV.")
        tip = "Build the experiment from OpenPTV's ptv.par or YAML, or from OpenLPT's config.txt."
        self.project = button("Open project…", self._ask_project, symbol="folder", tip=tip)
        self.chooser = CameraChooser(self.document)
        self.earlier = tool_button("up", "Move this camera up the list", self._move_up)
        self.remove = tool_button("remove", "Remove this camera", self._remove)
        self.calibration = PathField("Choose the calibration", placeholder="required")
        self.parameters = PathField("Choose ptv.par or pyptv's YAML", placeholder="found nearby")
        self._parameters_row = labelled("OpenPTV parameters", self.parameters)
        self.notice, self.box_notice = Notice(), Notice()
        self.editor, self.rig = CameraEditor(self.document), RigEditor(self.document)
        self.framing = SettingsForm(CameraSettings, only=list(Framing.model_fields))
        self.framing_fold = Fold("Window, binning and unit", self.framing)
        self.editor_fold = Fold("Edit this camera", self.editor)
        self.rig_fold = Fold("Lay out a rig", self.rig)
        self.box = SettingsForm(Grid)
        self.box.bind(self.document, "volume")
        for axis in "xyz":
            for field, name in zip(self.box.editor(axis).fields, ("from", "to"), strict=True):
                field.setPlaceholderText(name)
        tip = "A slab that all cameras see, with voxels of a pixel. Fit it to the light."
        self.suggest = button("Suggest from the cameras", self._suggest, symbol="cube", tip=tip)
        tip = "Find the particles of this frame, and a box that holds them."
        self.follow = button("Suggest from the light", self._find_light, symbol="sun", tip=tip)
        self.voxels = Label(role="muted", wrap=True)
        cameras = (
            row(self.add, self.project),
            row(self.chooser, self.earlier, self.remove, spacing=2),
            labelled("Calibration", self.calibration),
            self._parameters_row,
            self.notice,
            self.framing_fold,
            self.editor_fold,
            self.rig_fold,
        )
        self.controls.addWidget(section("Cameras", *cameras))
        self.controls.addWidget(
            section("Box", self.box, self.voxels, self.suggest, self.follow, self.box_notice)
        )
        self.next = button("Next: choose the images", lambda: self.navigate.emit("images"))
        self.footer.addWidget(self.next)

    def _add_content(self) -> None:
        self.rig_view, self.outline, self.outlines = RigView(), OutlineView(), OutlineGrid()
        pair = row(self.rig_view, self.outline, spacing=8, grow=[self.rig_view, self.outline])
        self.table = Table(
            "Cameras", "Each camera's model, and its share of the box, will be here."
        )
        self.tabs = QTabWidget(documentMode=True)
        self.tabs.addTab(holder(column(pair, self.table)), "Rig")
        self.tabs.addTab(self.outlines, "The box on every image")
        self.light = LightView(self.document)
        self.tabs.addTab(self.light, "The light")
        self.content.addWidget(self.tabs)

    def refresh(self) -> None:
        document = self.document
        state = document.draft, document.folder, document.experiment, document.frame
        self._task.start(overview(*state))

    def take_files(self, paths: Sequence[Path]) -> None:
        """Open a project, or give the files to cameras without a calibration and to new ones."""
        if len(paths) == 1 and wait_for(lambda: is_project(paths[0])):
            self._open_project(paths[0])
            return
        tables, files = self.document.get("cameras", []), wait_for(lambda: camera_files(paths))
        vacant = [table for table in tables if "calibration" not in table]
        new: list[dict[str, Any]] = [{} for _ in files[len(vacant) :]]
        if len(tables) + len(new) > MAX_CAMERAS:
            self.notice.say(f"An experiment has at most {MAX_CAMERAS} cameras. Choose fewer files.")
            return
        for table, file in zip(vacant + new, files, strict=False):
            table["calibration"] = str(file)
        self.document.set("cameras", tables + new, "add cameras")
        if len(files) == 1 and new:
            self.chooser.setCurrentIndex(len(tables))

    def _add(self) -> None:
        if paths := dialogs.open_files(self, "Choose a calibration for each camera"):
            self.take_files(paths)

    def _ask_project(self) -> None:
        if path := dialogs.open_file(self, "Open an OpenPTV or OpenLPT project", _PROJECTS):
            self._open_project(path)

    def _open_project(self, path: Path) -> None:
        try:
            tables = wait_for(lambda: project_tables(path))
        except TomoguiError as error:
            self.notice.say(error)
            return
        if may_discard(self, self.document):
            self.document.start()
            self.document.edit("open a project", tables)

    def _remove(self) -> None:
        self.document.set(self.chooser.key, None, "remove a camera")

    def _move_up(self) -> None:
        tables, index = self.document.get("cameras"), self.chooser.currentIndex()
        tables.insert(index - 1, tables.pop(index))
        self.document.set("cameras", tables, "reorder the cameras")
        self.chooser.setCurrentIndex(index - 1)

    def _set_calibration(self) -> None:
        key = f"{self.chooser.key}.calibration"
        self.document.set(key, self.calibration.value(), "change a calibration")

    def _set_parameters(self) -> None:
        """One project's cameras share the file, so it goes to all that had the same or none."""
        tables, before = self.document.get("cameras"), self.document.get(self.chooser.key)
        for table in tables:
            if table.get("parameters") == before.get("parameters") and (
                table == before or _is_openptv(table)
            ):
                table["parameters"] = self.parameters.value()
        self.document.set("cameras", tables, "change the OpenPTV parameters")

    def _suggest(self) -> None:
        tables, folder = self.document.get("cameras", []), self.document.folder
        self._suggestion.start(
            lambda: suggest_grid([draft_camera(each, at, folder) for at, each in enumerate(tables)])
        )

    def _find_light(self) -> None:
        self.tabs.setCurrentWidget(self.light)
        self.light.bar.run()

    def _use_box(self, grid: Grid) -> None:
        self.document.set("volume", grid.model_dump(mode="json"), "suggest the box")

    def _warn(self, text: str) -> None:
        self.notice.say(text, "warning")

    def _show_overview(self, shown: Overview) -> None:
        self.overview, grid = shown, shown.grid
        rows = [each.row for each in shown.sightings]
        self.table.set_rows(["#", "File", *CAMERA_COLUMNS], rows)
        fit_table(self.table)
        self.outlines.show_sightings(shown.sightings)
        self.box_notice.say("\n".join(shown.warnings), "warning")
        self.voxels.setText("{:,} × {:,} × {:,} voxels".format(*grid.size) if grid else "")
        self.voxels.setVisible(grid is not None)
        self.suggest.setEnabled(len(rows) > 1)
        self.follow.setEnabled(self.document.experiment is not None)
        self.next.setEnabled(bool(rows))
        self._show_camera()

    def _show_camera(self) -> None:
        index, sightings = self.chooser.currentIndex(), self.overview.sightings
        sighting = sightings[index] if 0 <= index < len(sightings) else None
        table = self.document.get(self.chooser.key, {})
        errors = [each.error for each in (sighting, *sightings) if each and each.error]
        wants_parameters = any((e.field or "") == f"{self.chooser.key}.parameters" for e in errors)
        self.framing.bind(self.document, self.chooser.key)
        self.calibration.set_value(table.get("calibration"))
        self.parameters.set_value(table.get("parameters"))
        self._parameters_row.setVisible(wants_parameters or _is_openptv(table))
        for widget in (self.calibration, self.remove, self.framing):
            widget.setEnabled(index >= 0)
        self.earlier.setEnabled(index > 0)
        self.notice.say(errors[0] if errors else None)
        self.table.select(index)
        self.editor.show_camera(index, sighting.camera if sighting else None)
        self.rig_view.show_rig(self.overview, index)
        self.outline.show_sighting(index, sighting)


def _is_openptv(table: dict[str, Any]) -> bool:
    return "parameters" in table or str(table.get("calibration")).lower().endswith(".ori")
