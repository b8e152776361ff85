"""The base of every page."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QScrollArea, QSplitter, QWidget

from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.widgets import column, holder, row

if TYPE_CHECKING:
    from tomogui.gui.document import Document

_PANEL_CHARACTERS = 50


def scrolling(content: QWidget) -> QScrollArea:
    """Return `content` in an area that scrolls up and down."""
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    area.setWidget(content)
    return area


class Page(QWidget):
    """One entry of the sidebar. The window draws its title and, if asked, a frame chooser."""

    navigate = Signal(str)
    """Emit the key of another page to go there."""
    slow_parts: ClassVar[Sequence[Callable[[], QWidget]]] = ()
    """The window builds these first, each in its own turn, and passes them after the document."""

    def __init__(self, document: "Document") -> None:
        super().__init__()
        self.setProperty("page", True)  # What a maximised pane fills.
        self.document = document
        self.undo_stack = document.undo_stack
        """What Undo acts on here. A page whose settings are not the document's has its own."""
        self._is_stale = True
        document.loaded.connect(self._mark_stale)
        document.frame_changed.connect(self._mark_stale)

    def refresh(self) -> None:
        """Follow the document. Called once it has loaded or changed frame, if the page shows."""

    def open_result(self, path: Path) -> None:
        """Show a result file of this page's kind, which the user has opened."""

    def unsaved_work(self) -> str:
        """Name what closing the window would lose, such as `the calibration`, if anything."""
        return ""

    def is_busy(self) -> bool:
        """Tell whether a run that the user started is going on."""
        return any(bar.task.running for bar in self.findChildren(RunBar))

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        if self._is_stale:
            self._mark_stale()

    def _mark_stale(self) -> None:
        self._is_stale = not self.isVisible()
        if not self._is_stale:
            self.refresh()


class SplitPage(Page):
    """Settings on the left and results on the right. Add to three vertical layouts:

    `controls` scrolls, `footer` stays in sight beneath it (for the RunBar), `content` is the rest.
    """

    def __init__(self, document: "Document") -> None:
        super().__init__(document)
        self.controls = column(spacing=14)
        self.footer = column(spacing=6, margin=12)
        self.content = column(margin=10)
        self.scroller = scrolling(holder(column(self.controls, None, margin=12), "controls"))
        self._footer = holder(self.footer, "footer")
        panel = holder(column(self.scroller, self._footer, spacing=0), "panel")
        width = _PANEL_CHARACTERS * self.fontMetrics().horizontalAdvance("x")
        panel.setMinimumWidth(width * 9 // 10)
        self.splitter = QSplitter(childrenCollapsible=False, handleWidth=3)
        self.splitter.setObjectName("panel-splitter")
        self.splitter.addWidget(panel)
        self.splitter.addWidget(holder(self.content))
        self.splitter.setStretchFactor(1, 1)
        self.splitter.setSizes([width, width])
        self.setLayout(row(self.splitter))

    def showEvent(self, event: QShowEvent) -> None:
        self._footer.setVisible(self.footer.count() > 0)
        super().showEvent(event)
