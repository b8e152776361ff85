"""What the parts of the Calibrate page share: the targets, the one on show, and their fit."""

from collections.abc import Sequence

from PySide6.QtCore import QObject, Signal
from PySide6.QtGui import QUndoStack

from tomogui.gui.kit.undo import Change
from tomogui.workflows.calibration.calibrate import Calibration
from tomogui.workflows.calibration.settings import Pattern
from tomogui.workflows.calibration.targets import Target, TargetImage


class Session(QObject):
    """Every edit can be undone, and drops the fit, which no longer belongs to the targets."""

    changed = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.undo_stack = QUndoStack(self)
        self.targets: tuple[Target, ...] = ()
        self.calibration: Calibration | None = None
        self.pattern: Pattern | None = Pattern()
        """What the images are searched for; None until the user has said enough."""
        self.camera = 0
        self.plane = 0
        self.numbered: Target | None = None
        """The target on show, with origins and axes passed on among its images."""

    @property
    def image(self) -> TargetImage | None:
        """The image on show, if the camera has images."""
        return self.numbered.images[self.plane] if self.numbered and self.numbered.images else None

    @property
    def is_searched(self) -> bool:
        """Whether every image has been searched for the pattern."""
        images = (image for target in self.targets for image in target.images)
        return all(image.pattern and image.pattern == self.pattern for image in images)

    def edit(self, targets: Sequence[Target], label: str) -> None:
        """Replace all targets."""
        self.undo_stack.push(Change(label, self._take, self.targets, tuple(targets)))

    def edit_camera(self, camera: int, target: Target | None, label: str) -> None:
        """Replace one camera's target; None removes the camera."""
        middle = [] if target is None else [target]
        self.edit([*self.targets[:camera], *middle, *self.targets[camera + 1 :]], label)

    def edit_image(self, image: TargetImage | None, label: str) -> None:
        """Replace the image on show; None removes it, and the camera with its last image."""
        target = self.targets[self.camera].with_image(self.plane, image)
        self.edit_camera(self.camera, target if target.images else None, label)

    def show(self, camera: int, plane: int | None = None) -> None:
        """Turn to a camera and one of its images; by default, that of the same number."""
        plane = self.plane if plane is None else plane
        self.camera = max(0, min(camera, len(self.targets) - 1))
        self.numbered = self.targets[self.camera].numbered() if self.targets else None
        self.plane = max(0, min(plane, len(self.numbered.images) - 1)) if self.numbered else 0
        self.changed.emit()

    def set_calibration(self, calibration: Calibration | None) -> None:
        """Take the fit of the targets as they are."""
        self.calibration = calibration
        self.changed.emit()

    def _take(self, targets: tuple[Target, ...]) -> None:
        self.targets, self.calibration = targets, None
        self.show(self.camera)
