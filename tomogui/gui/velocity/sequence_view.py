"""A folder of velocity fields: stepping through time, their mean, checks and export."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PySide6.QtWidgets import QMenu, QWidget

from tomogui.batch.numbering import is_series_name
from tomogui.batch.recipes import result_files
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.formats.velocity_file import load_velocity
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.folder_watch import FolderWatch
from tomogui.gui.kit.player import Player
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import (
    Choice,
    ElidedLabel,
    Notice,
    button,
    column,
    set_tip,
)
from tomogui.gui.velocity.slice_view import SliceView
from tomogui.gui.velocity.statistics_view import exporting_field
from tomogui.velocity.field import VelocityField
from tomogui.workflows.export import FILE_FILTERS, exporting
from tomogui.workflows.flow.statistics import averaging

ONE_PAIR, MEAN = "One instant", "Mean and RMS"

_CHECKS = {
    "fields": "{:,.0f} fields",
    "valid": "{:.1%} valid in the whole box",
    "valid_where_seeded": "{:.0%} valid among particles",
    "paired": "{:.0%} of particles paired",
    "outliers": "{:.1%} of tracks left out",
    "divergence": "relative divergence {:.3f}",
    "agreement": "agreement {:.3f}",
}
_CHECKS_TIP = (
    "Orange arrows are filled in, and slate regions have no particles.\n"
    "Relative divergence is 0 for an incompressible flow and 0.58 for noise.\n"
    "Agreement is the correlation of consecutive fields."
)


class SequenceView(QWidget):
    """Reads one file at a time, off the window's thread."""

    def __init__(self) -> None:
        super().__init__()
        self.folder: Path | None = None
        self.files: dict[int, Path] = {}
        self._keep_scale = self._is_alone = False
        self._wanted: Path | None = None
        self._source: Callable[[], Job[VelocityField]]
        self.slice = SliceView("The fields appear here as this step runs.")
        self.mode = Choice([ONE_PAIR, MEAN], "What to show")
        self.player = Player("pair", self._is_drawing, self.slice.image.picture)
        self.checks = ElidedLabel(role="muted")
        set_tip(self.checks, _CHECKS_TIP)
        self.notice = Notice()
        self.export = button("Export", symbol="export")
        self.menu = QMenu(self.export)
        self.menu.addAction("This field…", self._export_field)
        self._pairs_action = self.menu.addAction("Its particle pairs…", self._export_pairs)
        self._all_action = self.menu.addAction("All fields…", self._export_all)
        self.export.setMenu(self.menu)
        self.player.tools.insertWidget(0, self.mode)
        self.player.tools.addWidget(self.export)
        layout = column(self.slice, self.notice, self.checks, self.player, spacing=6)
        layout.setStretch(0, 1)
        self.setLayout(layout)

        self._lister, self._loader, self._exporter = Task(self), Task(self), Task(self)
        self._lister.finished.connect(self._take_files)
        self._lister.failed.connect(self._no_files)
        self._watch = FolderWatch(self)
        self._watch.changed.connect(self._list_again)
        self._loader.finished.connect(self._show)
        self._loader.failed.connect(self._show_failure)
        self._exporter.state_changed.connect(self._enable)
        self._exporter.finished.connect(self._exported)
        self._exporter.failed.connect(self.notice.say)
        self._loader.stepped.connect(self._show_progress)
        self._exporter.stepped.connect(self._show_progress)
        self.player.moved.connect(self._load)
        self.mode.activated.connect(self._change_mode)
        self._enable()

    def open_folder(self, folder: Path | None) -> None:
        """Show the fields of a folder, which may hold none."""
        self.folder, self._keep_scale = folder, False
        self._watch.follow(folder)
        self._lister.start(
            lambda: (
                result_files(folder, "velocity", quickly=True) if folder and folder.is_dir() else {}
            )
        )

    def open_file(self, path: Path) -> None:
        """Show one file, among the other fields of its folder if it is one of a sequence."""
        self.mode.setCurrentText(ONE_PAIR)
        if is_series_name(path.name):
            self.open_folder(path.parent)
            self._wanted = path
        else:
            self._lister.cancel()
            self.player.set_playing(False)
            self._keep_scale = False
            self._is_alone = True
            self._name_instant(path.name[:30])
            self._read(partial(_loading, path))

    def _read(self, source: Callable[[], Job[VelocityField]]) -> None:
        """Show a field. An export reads it again, so that it always equals what is on disk."""
        self._source = source
        self._loader.start(source())

    def _is_drawing(self) -> bool:
        return self._loader.running or self.slice.is_drawing

    def _name_instant(self, text: str) -> None:
        self.player.position.setText(text)
        self.slice.caption = text[:1].lower() + text[1:]

    def _list_again(self) -> None:
        """Follow results that another page or program has written, and stay at the instant."""
        if not self._is_alone:
            shown = self.files.get(self.player.number or 0)
            self.open_folder(self.folder)
            self._wanted = shown

    def _no_files(self, error: TomoguiError) -> None:
        self._take_files({})
        self.slice.image.show_hint(error)

    def _take_files(self, files: dict[int, Path]) -> None:
        wanted = next((number for number, path in files.items() if path == self._wanted), None)
        self.files, self._wanted = files, None
        self.player.set_numbers(list(files), wanted)
        self._load()

    def _change_mode(self) -> None:
        self._keep_scale = False
        self.player.set_playing(False)
        self._load()

    def _load(self) -> None:
        number, self._is_alone = self.player.number, False
        if number is None or not self.folder:
            self._loader.cancel()
            self._name_instant("")
            self._show(None)
        elif self.mode.currentText() == MEAN:
            self._name_instant("Mean")
            self._read(partial(averaging, self.folder))
        else:
            path = self.files[number]
            self._read(partial(_loading, path))
        self._enable()

    def _show(self, field: VelocityField | None) -> None:
        if field and self.mode.currentText() == ONE_PAIR and not self._is_alone:
            self.player.noun = "pair" if field.frame is None else "frame"
            self._name_instant(f"{self.player.noun.title()} {self.player.number}")
        self.slice.set_field(field, self._keep_scale)
        self._keep_scale = field is not None
        quality = field.quality if field else {}
        parts = (form.format(quality[name]) for name, form in _CHECKS.items() if name in quality)
        self.checks.setText("  ·  ".join(parts))
        self.notice.say("\n".join(field.warnings) if field else None, "warning")
        self._enable()

    def _show_failure(self, error: TomoguiError) -> None:
        self._show(None)
        self.slice.image.show_hint(error)

    def _show_progress(self, step: Step) -> None:
        self.notice.say(f"{step.stage}: {step.done / (step.total or 1):.0%}", "info")

    def _enable(self) -> None:
        field = self.slice.field
        self.player.set_enabled(self.mode.currentText() == ONE_PAIR)
        self.mode.setEnabled(bool(self.files))
        self.export.setEnabled(field is not None and not self._exporter.running)
        self._pairs_action.setEnabled(field is not None and len(field.pairs) > 0)
        self._all_action.setEnabled(bool(self.files))

    def _export_field(self) -> None:
        self._export(self.slice.field, "Export the field", f"{FILE_FILTERS};;tomogui (*.h5)")

    def _export_pairs(self) -> None:
        filters = "Table (*.csv);;Tecplot (*.dat);;MATLAB (*.mat)"
        self._export(self.slice.field, "Export the particle pairs", filters, pairs=True)

    def _export_all(self) -> None:
        self._export(self.folder, "Export all fields, numbered after this name", FILE_FILTERS)

    def _export(
        self, source: VelocityField | Path | None, title: str, filters: str, pairs: bool = False
    ) -> None:
        self.player.set_playing(False)
        out = dialogs.save_file(self, title, filters, "pairs" if pairs else "velocity")
        if not (source and out):
            return
        if isinstance(source, Path):
            self._exporter.start(exporting(source, out, pairs))
        else:
            self._exporter.start(_exporting_afresh(self._source(), out, pairs))

    def _exported(self, paths: list[Path]) -> None:
        others = f" and {len(paths) - 1:,} more" if len(paths) > 1 else ""
        self.notice.say(f"Wrote {paths[0]}{others}.", "success")


def _loading(path: Path) -> Job[VelocityField]:
    yield from ()
    return load_velocity(path)


def _exporting_afresh(reading: Job[VelocityField], out: Path, pairs: bool) -> Job[list[Path]]:
    field = yield from reading
    return (yield from exporting(field, out, pairs) if pairs else exporting_field(field, out))
