"""Choosing each camera's target images or marks, and their depths."""

from collections.abc import Callable, Sequence
from pathlib import Path

from PySide6.QtWidgets import QSizePolicy, QWidget

from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.formats.calibration import camera_paths
from tomogui.formats.paths import camera_folders, in_natural_order
from tomogui.gui.calibrate.session import Session
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.fields import ListField, TupleField
from tomogui.gui.kit.form import labelled
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Choice, Notice, button, column, holder, row, tool_button
from tomogui.workflows.calibration.calibrate import for_each_image
from tomogui.workflows.calibration.settings import Pattern
from tomogui.workflows.calibration.targets import Target, TargetImage, open_targets, target_of

_LISTS = f"Marks (*.txt *.csv *.dat *.xml);;{dialogs.ALL_FILES}"


def _searched(targets: Sequence[Target], pattern: Pattern | None) -> Job[list[Target]]:
    """An image without marks stays, for the user's clicks; a damaged file does not."""

    def search(image: TargetImage) -> Job[TargetImage]:
        if pattern is None or image.pattern == pattern:
            return image
        return (yield from image.searched(pattern))

    return for_each_image(targets, search)


def _targets_in(folder: Path, is_one_enough: bool) -> list[Target]:
    """Return the camera of a folder of images, or one for each of its folders."""
    if camera_paths(folder):
        return open_targets(folder)
    targets = [target for each in camera_folders(folder) for target in open_targets(each)]
    return targets[0].split() if is_one_enough and len(targets) == 1 else targets


def _state_of(image: TargetImage) -> str:
    if image.dots and not image.dots.has_origin:
        return "no origin"
    return str(len(image.pixels) or "none")


class Sources(QWidget):
    """Adds cameras, and lists the images of the one on show."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._label = ""
        self._before = session.targets
        self._targets: Callable[[], Sequence[Target]] = list
        self.is_one_image_enough = False
        """Whether each chosen image is a camera of its own."""
        self.task = Task(self)
        self.add_folder = button(
            "Folder…", self._add_folder, tip="One camera's images, or a folder for each camera."
        )
        self.add_images = button(
            "Images…",
            self._add_images,
            tip="One camera's images; of a two-level plate or known points, one for each camera.",
        )
        self.add_marks = button(
            "Marks…", self._add_marks, tip="Lists of x y X Y Z, or DaVis's MarkPositionTable.xml."
        )
        self.find_marks = button("Find marks", self.search, tip="Search the images for the target.")
        self.notice = Notice()
        self.camera = Choice()
        self.camera.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.remove_camera = tool_button("remove", "Remove this camera", self._remove_camera)
        self.images = Table("Target images")
        self.remove_image = tool_button("remove", "Remove this image", self._remove_image)
        self.images.tools.addWidget(self.remove_image)
        self.depths = ListField(placeholder="one for each image")
        self.crop = TupleField([True] * 4)
        for field, name in zip(self.crop.fields, ("x", "y", "w", "h"), strict=True):
            field.setPlaceholderText(name)
        self._depths_row = labelled(
            "Depths (mm)", self.depths, "The target's z in each image, from the top."
        )
        self._for_images = holder(
            column(
                self.images,
                self._depths_row,
                labelled("Crop (px)", self.crop, "Left, top, width, height; for a split sensor."),
                spacing=5,
            )
        )
        self._for_camera = holder(column(row(self.camera, self.remove_camera), self._for_images))
        adding = row("Add", self.add_folder, self.add_images, self.add_marks)
        self.setLayout(column(adding, self.find_marks, self.notice, self._for_camera))
        self.task.stepped.connect(self._show_step)
        self.task.finished.connect(self._take)
        self.task.failed.connect(self.notice.say)
        self.task.state_changed.connect(self._enable)
        self.camera.activated.connect(lambda camera: session.show(camera))
        self.images.selected.connect(self._choose_image)
        self.depths.edited.connect(self._set_depths)
        self.crop.edited.connect(self._set_crop)
        session.changed.connect(self._follow)
        self._follow()

    def _add_folder(self) -> None:
        if folder := dialogs.choose_folder(self, "Choose a folder of target images"):
            self._open(lambda: _targets_in(folder, self.is_one_image_enough))

    def _add_images(self) -> None:
        if files := in_natural_order(dialogs.open_files(self, "Choose the target images")):
            if self.is_one_image_enough:
                self._open(lambda: [target_of([file], str(file)) for file in files])
            else:
                self._open(lambda: [target_of(files, str(files[0].parent))])

    def _add_marks(self) -> None:
        if files := in_natural_order(dialogs.open_files(self, "Choose lists of marks", _LISTS)):
            self._open(lambda: [target for file in files for target in open_targets(file)])

    def search(self) -> None:
        """Search the images that have not been searched for the session's pattern."""
        if self.task.running and self._label != "find marks":
            self._start(self._targets, self._label)
        elif self._session.pattern and not self._session.is_searched:
            targets = self._session.targets
            self._start(lambda: targets, "find marks")
        else:
            self.task.cancel()
            self.notice.clear()

    def _open(self, opening: Callable[[], list[Target]]) -> None:
        self._start(opening, "add cameras")

    def _start(self, targets: Callable[[], Sequence[Target]], label: str) -> None:
        """Search these targets, which are new ones or replace all."""
        self._targets, self._label, pattern = targets, label, self._session.pattern
        self._before = self._session.targets
        self.notice.clear()
        self.task.start(lambda: _searched(targets(), pattern))

    def _show_step(self, step: Step) -> None:
        self.notice.say(f"Finding marks: image {step.done + 1} of {step.total}", "info")

    def _take(self, targets: Sequence[Target]) -> None:
        session, first = self._session, len(self._session.targets)
        self.notice.clear()
        # What the user has changed meanwhile stays.
        if self._label == "add cameras":
            targets = [*session.targets, *targets]
        elif session.targets is not self._before:
            return
        session.edit(targets, self._label)
        if len(targets) > first:
            session.show(first, 0)

    def _enable(self) -> None:
        for widget in (self.add_folder, self.add_images, self.add_marks, self._for_camera):
            widget.setEnabled(not self.task.running)
        is_due = self._session.pattern is not None and not self._session.is_searched
        self.find_marks.setVisible(is_due and not self.task.running)

    def _choose_image(self, plane: int) -> None:
        self._session.show(self._session.camera, plane)

    def _remove_camera(self) -> None:
        self._session.edit_camera(self._session.camera, None, "remove a camera")

    def _remove_image(self) -> None:
        self._session.edit_image(None, "remove an image")

    def _set_depths(self) -> None:
        """Set this camera's depths, and those of the cameras that have none yet."""
        session = self._session
        try:
            depths = self.depths.value() or []
            targets = [
                target.at_depths(depths)
                if camera == session.camera
                or [image.depth for image in target.images] == [None] * len(depths)
                else target
                for camera, target in enumerate(session.targets)
            ]
        except TomoguiError as error:
            self.notice.say(error)
            return
        self.notice.clear()
        session.edit(targets, "set depths")

    def _set_crop(self) -> None:
        try:
            given = self.crop.value()
        except TomoguiError as error:
            self.notice.say(error, "info")
            return
        targets, old = self._session.targets, self._session.targets[self._session.camera]
        crop = tuple(given) if given else None
        self._start(
            lambda: [old.cropped(crop) if each is old else each for each in targets], "crop"
        )

    def _follow(self) -> None:
        session, target = self._session, self._session.numbered
        self._for_camera.setVisible(target is not None)
        self.camera.clear()
        for number, each in enumerate(session.targets, 1):
            self.camera.addItem(
                f"Camera {number} of {len(session.targets)}: {Path(each.source).name[-20:]}"
            )
        self.camera.setCurrentIndex(session.camera)
        self._for_images.setVisible(session.image is not None)
        self._depths_row.setVisible(
            bool(session.pattern and session.pattern.kind in ("dots", "step"))
        )
        self._enable()
        if target and session.image:
            rows = [(image.depth, _state_of(image), image.name) for image in target.images]
            first = int(self._depths_row.isHidden())
            self.images.set_rows(["z (mm)", "Marks", "Image"][first:], [r[first:] for r in rows])
            self.images.setFixedHeight((7 if len(rows) == 1 else 14) * self.fontMetrics().height())
            self.images.select(session.plane)
            depths = [image.depth for image in target.images]
            self.depths.set_value(None if None in depths else depths)
            self.crop.set_value(session.image.crop)
