"""Changing one camera by hand, and laying out new ones. The user's files are never rewritten."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PySide6.QtWidgets import QBoxLayout, QWidget

from tomogui.cameras.base import Camera
from tomogui.cameras.editing import Adjustment, PinholeNumbers
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.cameras.rigs import Rig, lay_out
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.experiment.settings import new_calibration
from tomogui.formats.calibration import save_camera
from tomogui.gui.document import Document
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.form import SettingsForm
from tomogui.gui.kit.task import wait_for
from tomogui.gui.kit.widgets import Notice, button, column, row

_FIRST_BOX = {"x": [-10.0, 10.0], "y": [-10.0, 10.0], "z": [-4.0, 4.0], "voxel": 0.05}


def _stored(document: Document, cameras: Sequence[Camera], first: int = 0) -> list[Path]:
    """Write cameras into a scratch folder, which saving the experiment copies."""
    folder = document.new_folder("cameras")
    paths = [folder / f"cam{first + index + 1}.toml" for index in range(len(cameras))]
    wait_for(lambda: list(map(save_camera, cameras, paths)))
    return paths


class CameraEditor(QWidget):
    """The numbers of a pinhole, or an adjustment for any other model."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document, self._index = document, 0
        self._camera: Camera | None = None
        self._file: object = None
        self.numbers = SettingsForm(PinholeNumbers)
        for name in ("position", "angles", "focal_length"):  # Side by side, digits would be cut.
            self.numbers.editor(name).layout().setDirection(QBoxLayout.Direction.TopToBottom)
        self.adjustment = SettingsForm(Adjustment)
        tip = "Use a changed copy of the calibration. Its file stays as it is."
        self.apply = button("Apply", self._apply, tip=tip)
        self.save = button("Save as…", self._save, tip="Write the camera in tomogui's format.")
        self.notice = Notice()
        buttons = row(self.apply, self.save, None)
        self.setLayout(column(self.numbers, self.adjustment, buttons, self.notice))
        self.show_camera(0, None)

    def show_camera(self, index: int, camera: Camera | None) -> None:
        """Turn to a camera. What was typed stays while it is the same one."""
        file = camera and (index, self._document.get(f"cameras.{index}.calibration"))
        is_same, self._file = file == self._file, file
        self._index, self._camera = index, camera
        self.setEnabled(camera is not None)
        self.numbers.setVisible(isinstance(camera, PinholeCamera))
        self.adjustment.setVisible(not isinstance(camera, PinholeCamera))
        if not is_same:
            self.notice.clear()
            self.adjustment.set_values(None)
            if isinstance(camera, PinholeCamera):
                self.numbers.set_values(PinholeNumbers.of(camera))

    def _edited(self) -> Camera | None:
        self.notice.clear()
        camera = self._camera
        form: SettingsForm[Any] = self.numbers if self.numbers.isVisible() else self.adjustment
        try:
            change = form.settings()
            return camera if change == Adjustment() else change.applied_to(camera)
        except TomoguiError as error:
            form.show_error(error)
            return None

    def _apply(self) -> None:
        if (camera := self._edited()) and camera is not self._camera:
            (path,) = _stored(self._document, [camera], self._index)
            key = f"cameras.{self._index}"
            changes = {f"{key}.calibration": str(path), f"{key}.parameters": None}
            self._document.edit(f"edit camera {self._index + 1}", changes)

    def _save(self) -> None:
        name, camera = f"cam{self._index + 1}.toml", self._edited()
        if camera and (path := dialogs.save_file(self, "Save the camera", "Camera (*.toml)", name)):
            try:
                wait_for(lambda: save_camera(camera, path))
                self.notice.say(f"Saved as {path.name}.", "success")
            except TomoguiError as error:
                self.notice.say(error)


class RigEditor(QWidget):
    """Replaces the calibrations with ideal ones around the box."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.form = SettingsForm(Rig)
        tip = "Replace the calibrations with ideal ones around the box, to plan an experiment."
        self.lay_out = button("Lay out the cameras", self._lay_out, tip=tip)
        self.setLayout(column(self.form, row(self.lay_out, None)))

    def _lay_out(self) -> None:
        box = _FIRST_BOX | self._document.get("volume", {})
        try:
            cameras = lay_out(self.form.settings(), Grid.parse(box, "The box"))
        except TomoguiError as error:
            self.form.show_error(TomoguiError(str(error), (error.field or "").removeprefix("rig.")))
            return
        old = self._document.get("cameras", []) + [{}] * len(cameras)
        tables = [
            table | new_calibration(path)
            for table, path in zip(old, _stored(self._document, cameras), strict=False)
        ]
        self._document.edit("lay out a rig", {"volume": box, "cameras": tables})
