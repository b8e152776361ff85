"""What speaks against a run or its results, and the buttons that mend it."""

from collections.abc import Collection, Iterable
from functools import partial

from PySide6.QtWidgets import QPushButton, QWidget

from tomogui.core.findings import Finding
from tomogui.gui.document import Document
from tomogui.gui.kit.page import Page
from tomogui.gui.kit.widgets import Notice, button, column
from tomogui.gui.pages import PAGES


class Remedies(QWidget):
    """A button for each remedy."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document, self._offered, self._column = document, list[Finding](), column(spacing=4)
        self.buttons: dict[str, QPushButton] = {}
        self.setLayout(self._column)
        self.hide()

    def offer(self, findings: Iterable[Finding]) -> None:
        """Replace the buttons. Of remedies with one label, the first counts."""
        offered = [each for each in findings if each.remedy]
        if offered == self._offered:
            return
        for old in self.buttons.values():
            old.hide()
            old.deleteLater()
        self._offered, self.buttons = offered, {}
        for each in offered:
            if each.remedy and (label := each.remedy.label) not in self.buttons:
                mend = partial(self._document.mend, each.remedy)
                self.buttons[label] = button(label, mend, symbol="warning", tip=each.message)
                self._column.addWidget(self.buttons[label])
        self.setVisible(bool(offered))


class Doubts(QWidget):
    """The document's first doubt, over buttons that mend it or lead to its page.

    `about` are the keys of the pages whose doubts matter here.
    """

    def __init__(
        self, page: Page, about: Collection[str] = ("cameras", "images", "process")
    ) -> None:
        super().__init__(page)
        self._page, self._about, self._key = page, about, ""
        self.notice, self.remedies = Notice(), Remedies(page.document)
        self.go = button("", lambda: page.navigate.emit(self._key), symbol="warning")
        self.setLayout(column(self.notice, self.remedies, self.go, spacing=4))
        page.document.status_changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        doubts = self._page.document.doubts
        self._key = next((key for key in doubts if key in self._about), "")
        self.setVisible(bool(self._key))
        if doubt := doubts.get(self._key):
            self.notice.say(doubt.sentence, "warning")
            self.remedies.offer(doubt.findings)
            self.go.setText(f"Go to {PAGES[self._key].title}")
            self.go.setVisible(not self.remedies.buttons and len(self._about) > 1)
