"""The manual and the log, read without a network or another program."""

import re
from itertools import product
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import (
    QColor,
    QImage,
    QTextCursor,
    QTextDocument,
    QTextFrameFormat,
    QTextTable,
)
from PySide6.QtWidgets import QDialog, QListWidget, QPlainTextEdit, QTextBrowser, QWidget

from tomogui.core.resources import docs_folder
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.browser import open_in_browser
from tomogui.gui.kit.fields import TextField
from tomogui.gui.kit.log import log_path
from tomogui.gui.kit.theme import colors, themed
from tomogui.gui.kit.widgets import Label, column, row

_PICTURE_WIDTH = 640


class _Browser(QTextBrowser):
    def loadResource(self, kind: int, name: QUrl | str) -> Any:
        if kind != QTextDocument.ResourceType.ImageResource.value:
            return super().loadResource(kind, name)
        picture = QImage(str(docs_folder() / QUrl(name).path()))
        width = round(_PICTURE_WIDTH * self.devicePixelRatioF())
        if picture.width() > width:
            picture = picture.scaledToWidth(width, Qt.TransformationMode.SmoothTransformation)
            picture.setDevicePixelRatio(self.devicePixelRatioF())
        return picture


class Manual(QDialog):
    """The pages of `docs/`, with a search over all of them."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("tomogui manual")
        themed(self)
        self.resize(1000, 680)
        self._texts = {p.name: p.read_text(encoding="utf-8") for p in docs_folder().glob("*.md")}
        listed = re.findall(r"\(([\w-]+\.md)", self._texts.get("index.md", ""))
        wanted = dict.fromkeys(["index.md", *listed, *sorted(self._texts)])
        self._names = [name for name in wanted if name in self._texts]
        self.search = TextField(placeholder="Search")
        self.contents = QListWidget()
        self.contents.addItems([self._title(name) for name in self._names])
        self.contents.setWordWrap(True)
        self.browser = _Browser()
        self.browser.setOpenLinks(False)
        self.browser.setPlaceholderText("The manual's pages are missing from this installation.")
        for narrow in (self.search, self.contents):
            narrow.setFixedWidth(220)
        self.setLayout(row(column(self.search, self.contents), self.browser, spacing=8, margin=10))
        self.contents.currentRowChanged.connect(self._show_row)
        self.search.textChanged.connect(self._filter)
        self.search.returnPressed.connect(self._find_next)
        self.browser.anchorClicked.connect(self._follow)
        self.contents.setCurrentRow(0)

    def show_topic(self, topic: str) -> None:
        """Turn to a page, such as `window.md#keys`."""
        self.search.clear()
        self._follow(QUrl(topic))

    def _title(self, name: str) -> str:
        heading = re.search(r"^# (.+)", self._texts[name], re.MULTILINE)
        return heading[1].replace("`", "") if heading else Path(name).stem

    def _show_row(self, index: int) -> None:
        if index >= 0:
            self.browser.setMarkdown(self._texts[self._names[index]])
            _dress(self.browser.document())
            self._find_next()

    def _filter(self, words: str) -> None:
        for index, name in enumerate(self._names):
            self.contents.setRowHidden(index, words.lower() not in self._texts[name].lower())
        left = [n for n in range(len(self._names)) if not self.contents.isRowHidden(n)]
        if left and self.contents.currentRow() not in left:
            self.contents.setCurrentRow(left[0])
        self.browser.moveCursor(QTextCursor.MoveOperation.Start)
        self._find_next()

    def _find_next(self) -> None:
        if not self.browser.find(self.search.text()):
            self.browser.moveCursor(QTextCursor.MoveOperation.Start)
            self.browser.find(self.search.text())

    def _follow(self, url: QUrl) -> None:
        if url.scheme() in ("http", "https"):
            failure = f"No browser could be started for {url.toString()}"
            open_in_browser(url, self, lambda: dialogs.ask(self, failure, ["OK"]))
            return
        if url.fileName() in self._names:
            self.contents.setCurrentRow(self._names.index(url.fileName()))
        block = self.browser.document().begin()
        while url.fragment() and block.isValid():
            anchor = re.sub(r"[^\w\- ]", "", block.text().lower()).replace(" ", "-")
            if block.blockFormat().headingLevel() and anchor == url.fragment():
                top = self.browser.document().documentLayout().blockBoundingRect(block).top()
                self.browser.verticalScrollBar().setValue(int(top))
            block = block.next()


def _dress(document: QTextDocument) -> None:
    """Give Qt's bare rendering of Markdown some air, and its tables the theme."""
    edit = QTextCursor(document)
    edit.beginEditBlock()  # Lays the page out once, and not after each change.
    document.setDocumentMargin(18)
    for table in document.rootFrame().childFrames():
        if isinstance(table, QTextTable):
            look = table.format()
            look.setCellPadding(5)
            look.setBorderCollapse(True)
            look.setBorder(0)
            look.setTopMargin(6)
            look.setBottomMargin(10)
            table.setFormat(look)
            for down, across in product(range(table.rows()), range(table.columns())):
                cell = table.cellAt(down, across)
                rule = cell.format().toTableCellFormat()
                rule.setBottomBorder(1)
                rule.setBottomBorderStyle(QTextFrameFormat.BorderStyle.BorderStyle_Solid)
                rule.setBottomBorderBrush(QColor(colors().border))
                cell.setFormat(rule)
    block = document.begin()
    while block.isValid():
        if (spacing := block.blockFormat()).headingLevel():
            spacing.setTopMargin(18)
            spacing.setBottomMargin(6)
            QTextCursor(block).setBlockFormat(spacing)
        block = block.next()
    edit.endEditBlock()


def show_manual(parent: QWidget, topic: str) -> None:
    """Open the manual at a topic, or bring it to the front."""
    manual = parent.findChild(Manual) or Manual(parent)
    manual.show()
    manual.raise_()
    manual.show_topic(topic)


def show_log(parent: QWidget) -> None:
    """Show the log file and say where it is."""
    path = log_path()
    text = QPlainTextEdit(readOnly=True, placeholderText="Nothing has been logged.")
    text.setPlainText(path.read_text("utf-8", "replace")[-200_000:] if path.is_file() else "")
    text.moveCursor(QTextCursor.MoveOperation.End)
    where = Label(str(path), "muted")
    where.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    dialog = QDialog(parent)
    themed(dialog)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setWindowTitle("tomogui log")
    dialog.setLayout(column(where, text, margin=10))
    dialog.resize(900, 560)
    dialog.show()
