"""A read-only table that can be exported."""

import html
import math
from collections.abc import Mapping, Sequence

from PySide6.QtCore import QSignalBlocker, Qt, Signal
from PySide6.QtWidgets import QFrame, QHeaderView, QTableWidget, QTableWidgetItem

from tomogui.core.errors import TomoguiError
from tomogui.formats.tables import write_table
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.maximise import Maximiser
from tomogui.gui.kit.widgets import Hinted, Label, Notice, column, row, tool_button

_MOST_PIXELS_AT_THE_END = 160


def _text_of(value: object, pattern: str | None) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if pattern is None and isinstance(value, float):
        pattern = "{:,.0f}" if abs(value) >= 1e4 else "{:.4g}"
    return pattern.format(value) if pattern else str(value)


class Table(QFrame):
    """Rows under a header, on a card. `grid` is its QTableWidget; `tools` is beside the title."""

    selected = Signal(int)
    """The user has chosen this row."""

    def __init__(self, title: str, hint: str = "Nothing to list yet.", wraps: bool = False) -> None:
        super().__init__()
        self.setObjectName("card")
        self.header: list[str] = []
        self.rows: list[Sequence[object]] = []
        self.grid = QTableWidget()
        self.grid.setStyleSheet("QTableView { border: none; }")
        self.grid.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.grid.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.grid.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        self.grid.setShowGrid(False)
        self.grid.setWordWrap(wraps)
        self.grid.setTabKeyNavigation(False)
        self.grid.verticalHeader().hide()
        self.grid.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 10)
        heads = self.grid.horizontalHeader()
        heads.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
        heads.setSectionResizeMode(QHeaderView.ResizeMode.Interactive)
        heads.setResizeContentsPrecision(50)
        heads.setHighlightSections(False)
        self.grid.currentCellChanged.connect(self._row_chosen)
        self.tools = row()
        self.export_button = tool_button("export", "Export as CSV", self._export)
        self.notice = Notice()
        self._hint = hint
        self._body = Hinted(self.grid)
        self.maximiser = Maximiser(self)
        buttons = row(self.export_button, self.maximiser.button, spacing=2)
        head = row(Label(title, "heading"), None, self.tools, buttons)
        head.setContentsMargins(4, 0, 0, 0)
        self.setLayout(column(head, self.notice, self._body, spacing=2, margin=6))
        self.set_rows([], [])

    def set_rows(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[object]],
        formats: Mapping[str, str] | None = None,
    ) -> None:
        """Replace the content; with no rows, the hint shows.

        Floats are rounded for show only; `formats` gives some columns theirs, such as `{:.1%}`.
        """
        self.header, self.rows = list(header), list(rows)
        # Or every row would be measured again for each cell.
        self.grid.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        with QSignalBlocker(self.grid):
            self.grid.setColumnCount(len(header))
            self.grid.setHorizontalHeaderLabels(self.header)
            self.grid.setRowCount(len(rows))
            for down, values in enumerate(rows):
                for across, value in enumerate(values):
                    pattern = formats.get(header[across]) if formats else None
                    item = QTableWidgetItem(_text_of(value, pattern))
                    item.setToolTip(f"<p>{html.escape(item.text())}</p>")
                    self.grid.setItem(down, across, item)
        self.grid.horizontalHeader().setStretchLastSection(False)
        self.grid.resizeColumnsToContents()
        last = len(header) - 1  # A long remark gets the room that is left.
        self.grid.setColumnWidth(last, min(self.grid.columnWidth(last), _MOST_PIXELS_AT_THE_END))
        self.grid.horizontalHeader().setStretchLastSection(True)
        if self.grid.wordWrap():
            self.grid.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self._body.show_hint("" if rows else self._hint)
        self.export_button.setVisible(bool(rows))

    def select(self, index: int) -> None:
        """Highlight a row without firing `selected`."""
        with QSignalBlocker(self.grid):
            self.grid.setCurrentCell(index, 0)

    def _row_chosen(self, index: int) -> None:
        if index >= 0:
            self.selected.emit(index)

    def _export(self) -> None:
        self.notice.clear()
        if path := dialogs.save_file(self, "Export the table", "CSV table (*.csv)", "table"):
            try:
                write_table(path, self.header, self.rows)
            except TomoguiError as error:
                self.notice.say(error)
