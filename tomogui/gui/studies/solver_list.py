"""The solvers of a study, and the options of the selected one."""

from collections.abc import Mapping, Sequence
from typing import Any

from PySide6.QtCore import QSignalBlocker, Signal
from PySide6.QtWidgets import QListWidget, QWidget

from tomogui.gui.kit.form import SettingsForm
from tomogui.gui.kit.widgets import Choice, Fold, Notice, button, column, holder, row
from tomogui.solvers.table import SOLVERS
from tomogui.workflows.studies.settings import solver_label, solver_options

_ROWS_ON_SHOW = range(3, 9)

_ROW_PADDING = 10  # pixels. The style sheet adds it only once the page is shown.


class SolverList(QWidget):
    """The same solver may be listed several times, with different options."""

    edited = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._tables: list[dict[str, Any]] = []
        self.form: SettingsForm[Any] | None = None
        self.list = QListWidget()
        self.list.setAccessibleName("Solvers")
        self.add = Choice(SOLVERS, "Add a solver")
        self.add.setPlaceholderText("Add a solver…")
        self.add.setCurrentIndex(-1)
        self.remove = button("Remove", self._remove)
        self.notice = Notice()
        self._options = column()
        self.fold = Fold("Options of the selected solver", holder(self._options))
        tools = row(self.add, self.remove, grow=[self.add])
        self.setLayout(column(self.list, tools, self.notice, self.fold, spacing=5))
        self.add.activated.connect(self._add)
        self.list.currentRowChanged.connect(self._show_options)

    def value(self) -> list[dict[str, Any]]:
        """Return the solvers' tables; an option on show that is not valid raises."""
        if self.form:
            self.form.settings()
        return list(self._tables)

    def set_value(self, tables: Sequence[Mapping[str, Any]], selected: int = 0) -> None:
        """List these solvers, without firing `edited`."""
        self._tables = [dict(table) for table in tables]
        with QSignalBlocker(self.list):
            self.list.clear()
            self.list.addItems([solver_label(table) for table in tables])
            self.list.setCurrentRow(min(selected, len(tables) - 1))
        rows = min(max(len(tables), _ROWS_ON_SHOW[0]), _ROWS_ON_SHOW[-1])
        self.list.setFixedHeight(rows * (self.fontMetrics().height() + _ROW_PADDING) + 8)
        self.remove.setEnabled(len(tables) > 1)
        self._show_options()

    def _add(self, index: int) -> None:
        self.add.setCurrentIndex(-1)
        self.set_value([*self._tables, {"name": self.add.itemText(index)}], len(self._tables))
        self.edited.emit()

    def _remove(self) -> None:
        index = self.list.currentRow()
        self.set_value(self._tables[:index] + self._tables[index + 1 :], index)
        self.edited.emit()

    def _show_options(self) -> None:
        if self.form:
            self._options.removeWidget(self.form)
            self.form.hide()
            self.form.deleteLater()
        options = solver_options(self._tables[self.list.currentRow()])
        self.form = SettingsForm(SOLVERS[options.get("name", "auto")], options, exclude=["name"])
        self.form.changed.connect(self._take_options)
        self.form.edited.connect(self.edited)
        self._options.addWidget(self.form)

    def _take_options(self) -> None:
        if self.form:  # The label goes: it named the options as they were.
            index = self.list.currentRow()
            self._tables[index] = self.form.values()
            self.list.item(index).setText(solver_label(self._tables[index]))
            self.edited.emit()
