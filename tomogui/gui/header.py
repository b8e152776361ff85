"""The strip above a page: its title, its purpose and the choice of the frame."""

from contextlib import suppress

from PySide6.QtCore import QSignalBlocker, Qt
from PySide6.QtWidgets import QFrame, QSlider, QWidget

from tomogui.core.errors import TomoguiError
from tomogui.gui.document import Document
from tomogui.gui.kit.fields import NumberField
from tomogui.gui.kit.widgets import Choice, ElidedLabel, Label, holder, row, tool_button
from tomogui.gui.pages import PageEntry


class FrameChooser(QWidget):
    """Steps through the document's frames."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.number = NumberField(0, whole=True)
        self.number.setFixedWidth(58)
        self.number.setAccessibleName("Frame")
        self.count = Label(role="muted")
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setFixedWidth(130)
        self.previous = tool_button("left", "Previous frame (Page Up)", lambda: self.step(-1))
        self.next = tool_button("right", "Next frame (Page Down)", lambda: self.step(1))
        self.setLayout(row("Frame", self.number, self.count, self.previous, self.slider, self.next))
        self.number.edited.connect(self._typed)
        self.slider.valueChanged.connect(document.set_frame)
        document.loaded.connect(self._show)
        document.frame_changed.connect(self._show)
        document.frame_count_changed.connect(self._show)
        self._show()

    def step(self, frames: int) -> None:
        """Go forwards or backwards."""
        if self.isEnabled():
            self._document.set_frame(self._document.frame + frames)

    def _typed(self) -> None:
        with suppress(TomoguiError):
            self._document.set_frame(self.number.value() or 0)
        self._show()

    def _show(self) -> None:
        count, frame = self._document.frame_count, self._document.frame
        self.setEnabled(count > 1)
        self.count.setText(f"of 0–{count - 1}" if count > 1 else "")
        self.number.set_value(frame)
        with QSignalBlocker(self.slider):
            self.slider.setRange(0, count - 1)
            self.slider.setValue(frame)


class RecordingChooser(Choice):
    """Turns every page to another recording."""

    def __init__(self, document: Document) -> None:
        super().__init__(name="Recording on show")
        self._document = document
        self.setMaximumWidth(260)
        self.activated.connect(document.show_recording)
        document.changed.connect(self._follow)
        self.hide()

    def _follow(self) -> None:
        self.offer(dict(enumerate(self._document.recordings)))
        self.setCurrentIndex(self._document.recording)
        self.setVisible(self.count() > 0)


class Header(QFrame):
    """Says which page is open."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self.setObjectName("header")
        self.title = Label(role="title")
        self.purpose = ElidedLabel(role="muted")
        self.frames = FrameChooser(document)
        self.recording = RecordingChooser(document)
        self._of_project = holder(row(self.recording))
        layout = row(self.title, self.purpose, self._of_project, self.frames, spacing=14)
        layout.setContentsMargins(12, 0, 10, 0)
        layout.setStretch(1, 1)
        self.setLayout(layout)
        self.setFixedHeight(self.fontMetrics().height() + 26)

    def show_entry(self, entry: PageEntry) -> None:
        """Turn to a page."""
        self.title.setText(entry.title)
        self.purpose.setText(entry.purpose)
        self.frames.setVisible(entry.has_frames)
        self._of_project.setVisible(entry.uses_experiment)
        self.setVisible(bool(entry.purpose))
