"""What speaks against a run, said before it starts."""

from collections.abc import Collection

from PySide6.QtWidgets import QWidget

from tomogui.gui.kit.page import Page
from tomogui.gui.kit.widgets import Notice, button, column
from tomogui.gui.pages import PAGES


class Doubts(QWidget):
    """The document's first doubt, over a button that mends it or leads to its page.

    `about` are the keys of the pages whose doubts matter here.
    """

    def __init__(
        self, page: Page, about: Collection[str] = ("cameras", "images", "process")
    ) -> None:
        super().__init__(page)
        self._page, self._about, self._key = page, about, ""
        self.notice = Notice()
        self.mend = button("", self._mend, symbol="warning")
        self.setLayout(column(self.notice, self.mend, spacing=4))
        page.document.status_changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        doubts = self._page.document.doubts
        self._key = next((key for key in doubts if key in self._about), "")
        self.setVisible(bool(self._key))
        if doubt := doubts.get(self._key):
            self.notice.say(doubt.sentence, "warning")
            page = PAGES[self._key].title
            self.mend.setText(doubt.remedy.label if doubt.remedy else f"Go to {page}")
            self.mend.setVisible(bool(doubt.remedy) or len(self._about) > 1)

    def _mend(self) -> None:
        doubt = self._page.document.doubts[self._key]
        if doubt.remedy:
            self._page.document.edit(doubt.remedy.label.lower(), doubt.remedy.changes)
        else:
            self._page.navigate.emit(self._key)
