"""Images: each camera's files, crop and mask, and what is measured in them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PySide6.QtWidgets import QBoxLayout

from tomogui.core.errors import TomoguiError
from tomogui.experiment.project_tables import assign_images
from tomogui.experiment.settings import CameraSettings, Pairing
from tomogui.experiment.survey import VIEW_COLUMNS, view_row
from tomogui.gui.cameras.chooser import CameraChooser, DropPage, fit_table
from tomogui.gui.document import Document
from tomogui.gui.doubts import Doubts, Remedies
from tomogui.gui.images.preview import Preview, previews
from tomogui.gui.images.sketch import COLORS, Sketch, contains, edges, rectangle
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.fields import PathField, TextField, TupleField
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.image_view import ImageView, auto_levels
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.task import Task, wait_for
from tomogui.gui.kit.widgets import (
    Choice,
    Fold,
    Label,
    Notice,
    button,
    column,
    holder,
    row,
    section,
)
from tomogui.gui.readiness import page_of_error
from tomogui.images.settings import ImageSettings, Overrides

_FILTERS = (
    "All files (*);;Images (*.tif *.tiff *.png *.bmp *.jpg *.jpeg *.b16 *.im7);;"
    "Recordings (*.mraw *.cine *.set *.avi *.mp4 *.mov *.mkv)"
)
_NO_IMAGES = "Choose this camera's images, or drop files or a folder for each camera here."


def _in_two_rows(crop: TupleField) -> None:
    """Name the crop's four numbers, and give each the room for five digits."""
    for field, name in zip(crop.fields, ("left", "top", "width", "height"), strict=True):
        field.setPlaceholderText(name)
        field.setAccessibleName(f"Crop {name}")
    layout = crop.layout()
    if isinstance(layout, QBoxLayout):
        layout.setDirection(QBoxLayout.Direction.TopToBottom)
        for pair in (crop.fields[:2], crop.fields[2:]):
            for field in pair:
                layout.removeWidget(field)
            layout.addLayout(row(*pair, spacing=3))


class ImagesPage(DropPage):
    """Edits where the images are and how they are prepared."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.previews: list[Preview] = []
        self._task = Task(self)
        self.controls.addWidget(Doubts(self, ["images"]))
        self._add_camera_controls()
        self._add_shared_controls()
        self._add_content()
        self._task.finished.connect(self._show_previews)
        self._task.failed.connect(self.notice.say)
        self.chooser.chosen.connect(self._turn_to_camera)
        self.table.selected.connect(self.chooser.setCurrentIndex)
        self.sketch.drawn.connect(self._take_shape)
        self.pattern.edited.connect(self._set_pattern)
        self.mask_file.edited.connect(self._set_mask_file)
        self.sketch.tool_changed.connect(self._make_room)
        self.pairing.changed.connect(self._set_recording)
        document.replaced.connect(self.sketch.cancel)
        self._show_previews([])
        self._turn_to_camera()

    def _add_camera_controls(self) -> None:
        self.chooser = CameraChooser(self.document)
        self.choose_files = button("Choose files…", self._ask_files, symbol="image")
        tip = "This camera's folder, or one that holds a folder for each camera."
        self.choose_folder = button("Choose folder…", self._ask_folder, symbol="folder", tip=tip)
        self.pattern = TextField(None, "such as cam1/*.tif")
        self.summary = Label(role="muted", wrap=True)
        self.notice, self.crop_notice = Notice(), Notice()
        self.remedies = Remedies(self.document)
        self.crop = SettingsForm(CameraSettings, only=["crop"])
        _in_two_rows(self.crop.editor("crop"))
        self.mask_file = PathField("Choose the mask", filters=_FILTERS, placeholder="none")
        self.details = SettingsForm(
            CameraSettings,
            only=["stacked", "pages", "mask_flip", "mask_invert", *Overrides.model_fields],
        )
        self.details_fold = Fold("Advanced", self.details)
        help_of = {key: info.description or "" for key, info in CameraSettings.model_fields.items()}
        mask = labelled("Mask image", self.mask_file, help_of["mask"])
        self._of_camera = holder(column(self.crop, mask, self.crop_notice, self.details_fold))
        parts = (
            self.chooser,
            row(self.choose_files, self.choose_folder),
            labelled("Files", self.pattern, help_of["images"]),
            self.summary,
            self.notice,
            self.remedies,
            self._of_camera,
        )
        self.controls.addWidget(section("This camera", *parts))

    def _add_shared_controls(self) -> None:
        self.preparation = SettingsForm(ImageSettings)
        self.preparation.bind(self.document, "images")
        self.preparation.rows["window"].hide()
        self.pairing = SettingsForm(Pairing)
        self.shared_notice = Notice()
        parts = self.preparation, self.pairing, self.shared_notice
        self.controls.addWidget(section("All cameras", *parts))
        self.next = button("Next: process", lambda: self.navigate.emit("process"), symbol="bolt")
        self.footer.addWidget(self.next)

    def _add_content(self) -> None:
        self.raw = ImageView("Raw", hint=_NO_IMAGES)
        self.processed = ImageView("Processed", hint="The image as solvers get it will show here.")
        self.processed.follow(self.raw)
        self.sketch = Sketch(self.raw)
        self.table = Table("Measured in this frame", "Density, noise and spot size will be here.")
        self.shown = Choice(["Raw", "Processed", "Side by side"], "Images on show")
        self.shown.activated.connect(lambda: self._make_room(""))
        self.sketch.tools.addWidget(self.shown)
        pair = row(self.raw, self.processed, spacing=8, grow=[self.raw, self.processed])
        self.content.addWidget(self.sketch)
        self.content.addLayout(pair, 1)
        self.table_fold = Fold("Measured in all cameras", self.table)
        self.content.addWidget(self.table_fold)
        self._make_room("")

    def refresh(self) -> None:
        document = self.document
        self.pairing.set_values({key: document.get(key) for key in Pairing.model_fields})
        self.preparation.rows["window"].setVisible(
            document.get("images.background") == "sliding-minimum"
        )
        state = document.draft, document.folder, document.experiment, document.frame
        self._task.start(previews(*state))

    def take_files(self, paths: Sequence[Path]) -> None:
        """Give files to the chosen camera, or a folder to each camera."""
        tables, index = self.document.get("cameras", []), max(self.chooser.currentIndex(), 0)
        try:
            tables = wait_for(lambda: assign_images(tables, index, paths))
        except TomoguiError as error:
            self.notice.say(error)
            return
        self.document.set("cameras", tables, "choose images")

    def _ask_files(self) -> None:
        if paths := dialogs.open_files(self, "Choose all images of this camera", _FILTERS):
            self.take_files(paths)

    def _ask_folder(self) -> None:
        if folder := dialogs.choose_folder(self, "Choose a folder of images, or of camera folders"):
            self.take_files([folder])

    def _set_pattern(self) -> None:
        self.document.set(f"{self.chooser.key}.images", self.pattern.value(), "choose images")

    def _set_mask_file(self) -> None:
        self.document.set(f"{self.chooser.key}.mask", self.mask_file.value(), "choose a mask")

    def _set_recording(self) -> None:
        changes = dict.fromkeys(Pairing.model_fields) | self.pairing.values()
        self.document.edit("change how frames are paired", changes)

    def _make_room(self, tool: str) -> None:
        """Give the raw image all the room while something is drawn on it."""
        self.raw.setVisible(bool(tool) or self.shown.currentText() != "Processed")
        self.processed.setVisible(not tool and self.shown.currentText() != "Raw")
        self.shown.setVisible(not tool)
        self.table_fold.setVisible(not tool)

    def _take_shape(self, tool: str, shape: Any) -> None:
        key, table = self.chooser.key, self.document.get(self.chooser.key)
        if tool == "crop":
            self.document.set(f"{key}.crop", shape, "draw a crop")
        elif tool != "erase":
            self.document.set(f"{key}.{tool}", [*table.get(tool, []), shape], "draw a mask")
        else:
            for kind in ("exclude", "include"):
                kept = [each for each in table.get(kind, []) if not contains(each, *shape)]
                if kept != table.get(kind, []):
                    self.document.set(f"{key}.{kind}", kept or None, "erase a mask")
                    break

    def _turn_to_camera(self) -> None:
        self.sketch.cancel()
        self.crop.bind(self.document, self.chooser.key)
        self.details.bind(self.document, self.chooser.key)
        self._show_camera()

    def _show_previews(self, shown: list[Preview]) -> None:
        self.previews = shown
        counts = [len(each.sequence.frames) for each in shown if each.sequence]
        self.document.set_draft_frame_count(max(counts, default=1))
        rows = [
            [number, *(view_row(each.view) if each.view else "–" * len(VIEW_COLUMNS))]
            for number, each in enumerate(shown, 1)
        ]
        self.table.set_rows(["Camera", *VIEW_COLUMNS], rows)
        fit_table(self.table)
        self._show_camera()

    def _show_camera(self) -> None:
        index, table = self.chooser.currentIndex(), self.document.get(self.chooser.key, {})
        preview = self.previews[index] if 0 <= index < len(self.previews) else Preview()
        images = table.get("images")
        is_list = isinstance(images, list)
        self.pattern.set_value(None if is_list else images)
        self.pattern.end(False)
        self.pattern.setPlaceholderText("the chosen files" if is_list else "such as cam1/*.tif")
        self.mask_file.set_value(table.get("mask"))
        self.summary.setText(preview.summary)
        self.summary.setVisible(bool(preview.summary))
        self._of_camera.setEnabled(index >= 0)
        self.sketch.setEnabled(preview.raw is not None)
        self.sketch.buttons["erase"].setEnabled(bool(table.get("exclude") or table.get("include")))
        self.table.select(index)
        self._show_error(preview)
        self._show_images(preview)

    def _show_error(self, preview: Preview) -> None:
        """Put this camera's error, or else any that this page can mend, beside its cause."""
        errors = [each.error for each in (preview, *self.previews) if each.error]
        tables = self.document.draft.get("cameras", [])
        is_filled = all("images" in table for table in tables)
        if self.document.error and is_filled and page_of_error(self.document) == "images":
            errors.append(self.document.error)
        field = (errors[0].field or "") if errors else ""
        home = self.notice
        if field and not field.startswith("cameras."):
            home = self.shared_notice
        elif field.endswith(("crop", "mask", "stacked", "pages")):
            home = self.crop_notice
        for notice in (self.notice, self.crop_notice, self.shared_notice):
            notice.say(errors[0] if errors and notice is home else None)
        self.remedies.offer(each.finding for each in errors)

    def _show_images(self, preview: Preview) -> None:
        self.raw.set_title(f"Raw: {preview.file}" if preview.file else "Raw")
        self.raw.set_image(preview.raw)
        sequence, view = preview.sequence, preview.view
        if sequence and view:
            (left, top), _, (right, bottom), _ = rectangle(sequence.crop)
            levels = 0, auto_levels(view.light)[1]
            shown = np.where(view.masked, np.nan, view.light) if view.masked.any() else view.light
            self.processed.set_image(shown, (left, right, top, bottom), levels)
        else:
            self.processed.set_image(None)
        if preview.error:
            (self.raw if preview.raw is None else self.processed).show_hint(preview.error)
        source = sequence.source if sequence else None
        crops = [rectangle(source.crop)] if source and source.crop else []
        self.raw.set_lines("crop", edges(crops), COLORS["crop"])
        for kind in ("exclude", "include"):
            self.raw.set_lines(kind, edges(getattr(source, kind, ())), COLORS[kind])
