"""Three ways in: the example, a new experiment, or a file."""

from collections.abc import Callable
from functools import partial

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QGridLayout, QLabel, QListWidget, QListWidgetItem, QWidget

from tomogui.core.resources import resources_folder
from tomogui.core.version import __version__
from tomogui.gui.document import Document
from tomogui.gui.files import recent_files
from tomogui.gui.kit.icons import icon
from tomogui.gui.kit.page import Page, scrolling
from tomogui.gui.kit.widgets import Hinted, Label, button, column, holder, row
from tomogui.gui.pages import PAGES

_STEPS = {
    "cameras": "Import calibrations, or fit them to a target, and set the box.",
    "images": "Drop in the recordings. Noise and spot size are measured for you.",
    "process": "One button self-calibrates, tracks, and makes the fields and a report.",
    "flow": "Turn and play tracks, vortices and streamlines.",
}


class StartPage(Page):
    """What a newcomer sees first."""

    example_asked = Signal()
    new_asked = Signal()
    open_asked = Signal(object)
    """A path, or None to ask for one."""
    folder_asked = Signal()

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.example_button = button("Try the example", self.example_asked.emit, primary=True)
        self.new_button = button("Set up my own experiment", self.new_asked.emit)
        self.open_button = button("Open…", lambda: self.open_asked.emit(None))
        self.folder_button = button("Open a folder…", self.folder_asked.emit)
        self.recent = QListWidget()
        self.recent.setStyleSheet("QListView { border: none; }")
        self.recent.setCursor(Qt.CursorShape.PointingHandCursor)
        self.recent.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.recent.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.recent.itemClicked.connect(self._open_recent)
        self.recent.itemActivated.connect(self._open_recent)
        self._recent_area = Hinted(self.recent)
        self._recent_area.setFixedHeight(5 * (self.fontMetrics().height() + 10))
        body = holder(
            column(
                self._title(),
                self._ways_in(),
                column(Label("From images to flow", "heading"), self._steps()),
                column(
                    Label("Recent", "heading"), holder(row(self._recent_area, margin=6), "card")
                ),
                spacing=24,
            )
        )
        body.setMaximumWidth(140 * self.fontMetrics().horizontalAdvance("x"))
        centred = row(None, body, None)
        centred.setStretch(1, 50)
        self.setLayout(row(scrolling(holder(column(None, centred, None, None, margin=24)))))
        document.status_changed.connect(self.refresh)
        self.refresh()

    def _title(self) -> QWidget:
        logo = QLabel()
        logo.setPixmap(QIcon(str(resources_folder() / "tomogui.svg")).pixmap(68, 68))
        purpose = f"Tomographic PIV and optical tomography  ·  version {__version__}"
        words = column(None, Label("tomogui", "hero"), Label(purpose, "muted"), None, spacing=2)
        return holder(row(logo, words, None, spacing=16))

    def _ways_in(self) -> QGridLayout:
        ways = (
            (
                "play",
                "See it work",
                "Take a synthetic recording from its images to its flow in 3-D.",
            ),
            ("add", "New experiment", "Bring your own cameras and images, one step at a time."),
            (
                "folder",
                "Earlier work",
                "Open a project or a result, or drop its folder here.",
            ),
        )
        buttons = ([self.example_button], [self.new_button], [self.open_button, self.folder_button])
        grid = QGridLayout()
        grid.setSpacing(12)
        for index, ((symbol, title, text), actions) in enumerate(zip(ways, buttons, strict=True)):
            picture = QLabel()
            picture.setPixmap(icon(symbol, "#3b78ea").pixmap(22, 22))
            for action in actions:
                action.setMinimumHeight(self.fontMetrics().height() + 18)
            head = row(picture, Label(title, "title"), None, spacing=8)
            card = column(
                head, Label(text, "muted", wrap=True), None, row(*actions), spacing=12, margin=18
            )
            grid.addWidget(holder(card, "card"), 0, index)
            grid.setColumnStretch(index, 1)
        return grid

    def _steps(self) -> QWidget:
        grid = QGridLayout()
        grid.setSpacing(18)
        grid.setContentsMargins(16, 14, 16, 14)
        for index, (key, text) in enumerate(_STEPS.items()):
            go: Callable[[], None] = partial(self.navigate.emit, key)
            link = button(f"{index + 1}  {PAGES[key].title}", go, symbol=PAGES[key].icon)
            link.setStyleSheet("border: none; background: none; padding: 2px 0; text-align: left;")
            link.setCursor(Qt.CursorShape.PointingHandCursor)
            grid.addLayout(column(link, Label(text, "muted", wrap=True), None, spacing=4), 0, index)
            grid.setColumnStretch(index, 1)
        return holder(grid, "card")

    def refresh(self) -> None:
        self._paths = recent_files()
        self.recent.clear()
        for path in self._paths:
            self.recent.addItem(QListWidgetItem(icon("folder"), f"{path.name}   ·   {path.parent}"))
        hint = "The files that you open or save will be listed here."
        self._recent_area.show_hint("" if self._paths else hint)

    def _open_recent(self, item: QListWidgetItem) -> None:
        if self.isVisible():
            self.open_asked.emit(self._paths[self.recent.row(item)])
