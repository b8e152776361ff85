"""The window: a sidebar of steps, and one page at a time."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import QByteArray, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QIcon, QUndoGroup
from PySide6.QtWidgets import QApplication, QMainWindow, QSplitter, QStackedWidget, QWidget

from tomogui.core.errors import TomoguiError
from tomogui.core.resources import resources_folder
from tomogui.gui import drafts, files
from tomogui.gui.document import Document
from tomogui.gui.header import Header
from tomogui.gui.job_strip import JobStrip
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.fields import TextField
from tomogui.gui.kit.imports import IMPORT_LOCK
from tomogui.gui.kit.log import explain
from tomogui.gui.kit.page import Page
from tomogui.gui.kit.player import Player
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.task import Task, hurried, stop_all_tasks, wait_for
from tomogui.gui.kit.theme import apply_theme, themed
from tomogui.gui.kit.widgets import (
    ElidedLabel,
    Hinted,
    Notice,
    PassingNotice,
    column,
    holder,
    row,
    tool_button,
)
from tomogui.gui.menus import Commands, add_menus
from tomogui.gui.pages import PAGES
from tomogui.gui.readiness import next_step
from tomogui.gui.sidebar import Sidebar
from tomogui.gui.start.page import StartPage

_FIRST_SIZE = (1500, 920)
_PATTERNS = ("*.toml", "*.h5", "*.yaml", "*.par", "config*.txt", "*.csv", "*.dat", "ptv_is.*")
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".mat", ".vtp")
_OPENABLE = f"Experiments, projects and results ({' '.join(_PATTERNS)});;{dialogs.ALL_FILES}"


class MainWindow(QMainWindow):
    """Holds the document, and builds each page when it is first opened."""

    def __init__(self) -> None:
        apply_theme(str(dialogs.preferences().value("theme", "system")))
        super().__init__()
        self.setWindowIcon(QIcon(str(resources_folder() / "tomogui.svg")))
        self.setAcceptDrops(True)
        self.document = Document(self)
        self.undo_group = QUndoGroup(self)
        self.pages: dict[str, Page] = {}
        self.current_key = ""
        self.sidebar = Sidebar(self.document)
        self.header = Header(self.document)
        self.notice = Notice()
        self.activity = ElidedLabel(role="muted")
        self._banner = holder(
            row(self.notice, tool_button("close", "Dismiss", lambda: self.report(None)), margin=8)
        )
        self._stack = QStackedWidget()
        self._body = Hinted(self._stack)
        self._parts: dict[str, list[QWidget]] = {}
        self._unstyled: dict[str, Page] = {}
        self._importer = Task(self)
        self._importer.finished.connect(self._build_current)
        self._importer.failed.connect(self._body.show_hint)
        self._when_built: Callable[[Any], object] | None = None
        right = column(self.header, self._banner, self._body, spacing=0, grow=[self._body])
        self.setCentralWidget(holder(row(self.sidebar, right, spacing=0)))
        self.activity.setContentsMargins(8, 0, 8, 0)
        self.statusBar().addWidget(self.activity, 1)
        self.statusBar().setFixedHeight(self.fontMetrics().height() + 12)
        self.statusBar().setSizeGripEnabled(False)
        self.jobs = JobStrip()
        self.jobs.page_asked.connect(self.show_page)
        self.statusBar().addPermanentWidget(self.jobs)
        commands = Commands(
            commit_typing=self.commit_typing,
            new_experiment=self.new_experiment,
            open=self.open,
            open_folder=self.open_folder,
            open_example=self.open_example,
            show_page=self.show_page,
            step_frame=self._step_frame,
            topic=lambda: PAGES[self.current_key].topic,
        )
        self.commands = add_menus(self, self.document, self.undo_group, commands)
        parts = (self.menuBar(), self.statusBar(), self.sidebar, self.header, self._banner)
        for part in (*parts, self._body.hint):
            themed(part)
        self.document.work_at_stake = lambda: self._losses(self._experiment_pages())
        self.document.replaced.connect(self._abandon_jobs)
        self.document.failed.connect(self.report)
        self.sidebar.chosen.connect(self.show_page)
        self.document.status_changed.connect(self._show_name)
        self._show_name()
        start = StartPage(self.document)
        start.example_asked.connect(self.open_example)
        start.new_asked.connect(self.new_experiment)
        start.open_asked.connect(self.open)
        start.folder_asked.connect(self.open_folder)
        self._stack.addWidget(start)
        self._add_page("start", start)
        self.show_page("start")
        start.example_button.setFocus()
        self._restore_geometry()

    def show_page(self, key: str, then: Callable[[Any], object] | None = None) -> None:
        """Turn to a page, and call `then` with it once it is built."""
        self.commit_typing()
        self.report(None)
        focused = self.focusWidget()
        if focused and self._stack.isAncestorOf(focused) and key != self.current_key:
            self.setFocus()  # Or the focus would leave the old page for Start in the sidebar.
        self.current_key, self._when_built = key, then
        self.sidebar.buttons[key].setChecked(True)
        self.header.show_entry(PAGES[key])
        if key in self.pages:
            self._importer.cancel()
            self._reveal(self.pages[key])
        else:
            self._body.show_hint("Loading…")
            self._importer.start(PAGES[key].load)

    def report(self, error: TomoguiError | None) -> None:
        """Show an error that belongs to no field of a page, above the page."""
        self.notice.say(error)
        self._banner.setVisible(error is not None)

    def commit_typing(self) -> None:
        """Take over a number that is still being typed, before a shortcut acts on it."""
        if isinstance(field := self.focusWidget(), TextField):
            field.commit()

    def new_experiment(self) -> None:
        """Begin a blank experiment."""
        if self._may_replace():
            self.document.start()
            self.show_page("cameras")

    def open_example(self) -> None:
        """Reconstruct the example, and go on to its flow unless the user moves on."""

        def go_on() -> None:
            if self.current_key == "reconstruct" and self.document.name == "Example":
                self.show_page("process", lambda page: page.bar.run())

        if self._may_replace():
            self.show_page("reconstruct", lambda page: page.run_example(go_on))

    def open_folder(self) -> None:
        """Ask for a project's folder, or one of results, and open it."""
        if folder := dialogs.choose_folder(self, "Open the folder of a project or of results"):
            self.open(folder)

    def open(self, path: Path | None = None) -> None:
        """Open an experiment, a project, a result, or a folder with one; without a path, ask."""
        path = path or dialogs.open_file(self, "Open an experiment or a result", _OPENABLE)
        if path is None:
            return
        self.report(None)
        is_good = True
        try:
            if path.is_dir():
                path = wait_for(partial(_openable_in, path))
            if path.suffix.lower() == ".h5":
                key = wait_for(partial(_page_for_result, path))
                self.show_page(key, lambda page: page.open_result(path))
            elif _holds_tracks(path):
                self.show_page("process", lambda page: page.open_result(path))
            elif self._may_replace():
                self.document.open(path)
                with suppress(TomoguiError):  # The step at fault shows it.
                    self.document.require()
                remark = self.notice.text()
                self.show_page(next_step(self.document))
                self.report(TomoguiError(remark) if remark else None)
            else:
                return
        except TomoguiError as error:
            self.report(error)
            is_good = False
        files.set_recent(path, keep=is_good)
        self.document.status_changed.emit()

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        urls = event.mimeData().urls()
        # Whatever cannot be opened is taken too, so that the window can say why not.
        if urls and urls[0].isLocalFile():
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent) -> None:
        # Later, so that a question does not hold up the program that the file came from.
        path = Path(event.mimeData().urls()[0].toLocalFile())
        QTimer.singleShot(0, self, partial(self.open, path))

    def closeEvent(self, event: QCloseEvent) -> None:
        self.commit_typing()
        may_close = files.may_lose(self, self._losses(self.pages), "Close")
        if not (may_close and files.offer_to_save(self, self.document)):
            event.ignore()
            return
        self._remember_layout()
        self.hide()  # A kernel that is being compiled cannot be interrupted.
        stop_all_tasks()
        self.document.close()

    def _may_replace(self) -> bool:
        self.commit_typing()
        return files.may_discard(self, self.document)

    def _experiment_pages(self) -> dict[str, Page]:
        return {key: page for key, page in self.pages.items() if PAGES[key].uses_experiment}

    @staticmethod
    def _losses(pages: dict[str, Page]) -> list[str]:
        losses = (
            f"the run under {PAGES[key].title}" if page.is_busy() else page.unsaved_work()
            for key, page in pages.items()
        )
        return list(filter(None, losses))

    def _abandon_jobs(self) -> None:
        """Their steps and results would be taken for the new experiment's."""
        for page in self._experiment_pages().values():
            for bar in page.findChildren(RunBar):
                bar.task.abandon()
                bar.clear()
        for notice in self.findChildren(PassingNotice):
            notice.clear()

    def _step_frame(self, frames: int) -> None:
        page = self.pages.get(self.current_key)
        players = [each for each in page.findChildren(Player) if each.isVisible()] if page else []
        (players[0] if players else self.header.frames).step(frames)

    @hurried()
    def _build_current(self, page_type: type[Page]) -> None:
        """Build, style and show a page in a turn of the event loop each, so that none is long."""
        key = self.current_key
        if key in self.pages:
            self._reveal(self.pages[key])
            return
        if key in self._unstyled:
            self._add_page(key, self._unstyled.pop(key))
        else:
            try:
                self._build_next_part(key, page_type)
            except Exception as error:
                self._body.show_hint(explain(error))
                return
        self._importer.start(lambda: page_type)

    def _build_next_part(self, key: str, page_type: type[Page]) -> None:
        parts = self._parts.setdefault(key, [])
        if len(parts) < len(page_type.slow_parts):
            parts.append(page_type.slow_parts[len(parts)]())
        else:
            self._unstyled[key] = page_type(self.document, *self._parts.pop(key))
            self._stack.addWidget(self._unstyled[key])

    def _add_page(self, key: str, page: Page) -> None:
        self.pages[key] = page
        page.navigate.connect(self.show_page)
        themed(page)
        for bar in page.findChildren(RunBar):
            self.jobs.watch(key, bar)
        self.undo_group.addStack(page.undo_stack)
        for name, splitter in _splitters(key, page).items():
            if isinstance(state := dialogs.preferences().value(name), QByteArray):
                splitter.restoreState(state)

    @hurried()
    def _reveal(self, page: Page) -> None:
        self._stack.setCurrentWidget(page)
        self.undo_group.setActiveStack(page.undo_stack)
        self._body.show_hint("")
        then, self._when_built = self._when_built, None
        if then:
            then(page)

    def _show_name(self) -> None:
        name = self.document.name.replace("[*]", "[*][*]")
        self.setWindowTitle(f"{name}[*] – tomogui")
        self.setWindowModified(self.document.is_dirty)

    def _restore_geometry(self) -> None:
        geometry = dialogs.preferences().value("geometry")
        if isinstance(geometry, QByteArray) and self.restoreGeometry(geometry):
            return
        room = QApplication.primaryScreen().availableSize()
        self.resize(min(_FIRST_SIZE[0], room.width()), min(_FIRST_SIZE[1], room.height()))
        if room.width() < _FIRST_SIZE[0]:
            self.setWindowState(Qt.WindowState.WindowMaximized)

    def _remember_layout(self) -> None:
        dialogs.preferences().setValue("geometry", self.saveGeometry())
        for key, page in self.pages.items():
            for name, splitter in _splitters(key, page).items():
                dialogs.preferences().setValue(name, splitter.saveState())
        dialogs.preferences().sync()


def _splitters(key: str, page: QWidget) -> dict[str, QSplitter]:
    named = (each for each in page.findChildren(QSplitter) if each.objectName())
    return {f"layout/{key}/{each.objectName()}": each for each in named}


def _openable_in(folder: Path) -> Path:
    """Return the first result of a folder that holds only results, or else its experiment."""
    results = (min(folder.glob(f"{stem}_*.h5"), default=None) for stem in ("velocity", "frame"))
    first = None if any(folder.glob("*.toml")) else next(filter(None, results), None)
    return first or drafts.experiment_in(folder)


def _holds_tracks(path: Path) -> bool:
    """Tell whether a file is a table of tracks, and no other program's project."""
    is_table = path.suffix.lower() in _TABLES or path.stem == "ptv_is"
    return is_table and not wait_for(partial(drafts.is_project, path))


def _page_for_result(path: Path) -> str:
    with IMPORT_LOCK:
        from tomogui.formats.hdf5 import file_kind

    kind = file_kind(path).partition(" ")[0]
    return {"velocity": "process", "optical": "optical"}.get(kind, "reconstruct")
