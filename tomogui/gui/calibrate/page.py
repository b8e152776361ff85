"""Calibrate: from target images or marks to the experiment's cameras."""

from pathlib import Path
from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.experiment.settings import new_calibration
from tomogui.formats.paths import in_natural_order, pattern_for
from tomogui.gui.calibrate.plate import Plate
from tomogui.gui.calibrate.session import Session
from tomogui.gui.calibrate.sources import Sources
from tomogui.gui.calibrate.target_form import TargetForm
from tomogui.gui.document import Document
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.command import CopyCommand
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.task import Work, wait_for
from tomogui.gui.kit.widgets import button, row
from tomogui.workflows.calibration.calibrate import (
    SUMMARY_COLUMNS,
    Calibration,
    fitting,
    holds_calibration,
)
from tomogui.workflows.calibration.settings import Pattern
from tomogui.workflows.calibration.targets import Target, depth_in_name

_NO_COMMAND = (
    "A command cannot repeat what was set by hand here. Fit, press Save…, and give the files "
    "cam1_marks.csv, … to tomogui calibrate."
)


class CalibratePage(SplitPage):
    """Nothing reaches the experiment until the user accepts a fit."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.session = Session(self)
        self.undo_stack = self.session.undo_stack
        self._is_kept = True
        self.sources = Sources(self.session)
        self.target = TargetForm()
        self.form = self.target.form
        self.plate = Plate(self.session)
        self.table = Table("Fit")
        self.table.setFixedHeight(12 * self.fontMetrics().height())
        self.bar = RunBar("Fit", self._prepare)
        self.use = button("Use cameras", self._use, tip="Make them the experiment's cameras.")
        self.save = button("Save…", self._save, tip="Write cameras, marks and residuals.")
        self.copy = CopyCommand(self._command)
        self.controls.addWidget(self.target)
        self.controls.addWidget(self.sources)
        self.controls.addWidget(self.form)
        self.footer.addWidget(self.bar)
        self.footer.addLayout(row(self.use, self.save))
        self.footer.addWidget(self.copy)
        self.content.addWidget(self.plate, 1)
        self.content.addWidget(self.table)
        self.session.changed.connect(self._follow)
        self.undo_stack.indexChanged.connect(self._outdate)
        self.target.edited.connect(self._follow_target)
        self.table.selected.connect(self.session.show)
        self.bar.task.finished.connect(self.session.set_calibration)
        self._follow()

    def unsaved_work(self) -> str:
        return "" if self._is_kept or not self.session.targets else "the calibration"

    def _follow_target(self) -> None:
        pattern, before = self.target.pattern(), self.session.pattern
        self.session.pattern = pattern
        self.sources.is_one_image_enough = Pattern(self.target.kind).is_one_image_enough
        self._outdate()
        if pattern != before:
            self.sources.search()

    def _outdate(self) -> None:
        self._is_kept = False
        self.bar.cancel()
        self.bar.notice.clear()
        self.session.set_calibration(None)

    def _follow(self) -> None:
        calibration = self.session.calibration
        missing = "" if self.session.targets else "Add target images or marks."
        if not self.session.is_searched:
            missing = "Find the marks first." if self.session.pattern else "Describe the target."
        self.bar.set_missing(missing)
        self.table.setVisible(calibration is not None)
        self.use.setEnabled(calibration is not None)
        self.save.setEnabled(calibration is not None)
        self.copy.setEnabled(bool(self.session.targets))
        if calibration:
            formats = dict.fromkeys(SUMMARY_COLUMNS[-2:], "{:.3f}")
            self.table.set_rows(SUMMARY_COLUMNS, calibration.summary(), formats)
            self.table.select(self.session.camera)

    def _prepare(self) -> Work:
        return fitting(self.session.targets, self.target.settings(), self._box())

    def _box(self) -> Doubles | None:
        """Return the experiment's box, over which a polynomial is judged."""
        try:
            grid = Grid.parse(self.document.get("volume", {}))
        except TomoguiError:
            return None
        return np.array([grid.low, grid.high])

    def _use(self) -> None:
        calibration, targets = self.session.calibration, self.session.targets
        known = len(self.document.get("cameras", []))
        question = (
            f"The experiment has {known} cameras, and this calibration {len(targets)}. Replace "
            f"the first {len(targets)}? To replace others, use Save… and choose them under Cameras."
        )
        if calibration is None or (
            known > len(targets) and dialogs.ask(self, question, ["Replace", "Cancel"]) != "Replace"
        ):
            return
        paths = self._write(calibration, self.document.new_folder("cameras"))
        if not paths:
            return
        changes: dict[str, Any] = {}
        for number, (path, target) in enumerate(zip(paths, targets, strict=True)):
            table = self.document.get(f"cameras.{number}", {})
            table |= new_calibration(path)
            if target.images:
                table["crop"] = target.images[0].crop
            changes[f"cameras.{number}"] = table
        if not self.document.get("volume") and (grid := wait_for(calibration.suggest_grid)):
            changes["volume"] = grid
        self.document.edit("use the new calibration", changes)
        self.document.set_note("calibrate", f"{max(calibration.rms):.2g} px RMS")
        self.navigate.emit("cameras")

    def _save(self) -> None:
        calibration = self.session.calibration
        folder = calibration and dialogs.choose_folder(self, "Folder for the calibration")
        if not calibration or not folder:
            return
        question = f"{folder} already holds a calibration. Replace it?"
        if (
            holds_calibration(folder)
            and dialogs.ask(self, question, ["Replace", "Cancel"]) != "Replace"
        ):
            return
        if self._write(calibration, folder):
            self.bar.notice.say(f"Saved in {folder}.", "success")

    def _write(self, calibration: Calibration, folder: Path) -> list[Path]:
        try:
            paths: list[Path] = wait_for(lambda: calibration.save(folder, overwrite=True))
        except TomoguiError as error:
            self.bar.notice.say(error)
            return []
        self._is_kept = True
        return paths

    def _command(self) -> list[object]:
        targets, settings = self.session.targets, self.target.settings()
        words: list[object] = ["calibrate", *wait_for(lambda: _source_words(targets))]
        for name, value in settings.model_dump(exclude_defaults=True).items():
            text = "x".join(map(str, value)) if isinstance(value, tuple) else value
            words += [f"--{name.replace('_', '-')}", text]
        for target in targets if settings.points else ():
            if not (target.images and target.images[0].anchors_file):
                raise TomoguiError(_NO_COMMAND)
            words += ["--anchors", target.images[0].anchors_file]
        if (box := self._box()) is not None:
            words.append(f"--box={','.join(map(str, box.T.ravel().tolist()))}")
        return [*words, "--out", "cameras"]


def _source_words(targets: tuple[Target, ...]) -> list[str]:
    """Return the sources, depths and crops of a command."""
    words, imaged = [], [target for target in targets if target.images]
    for target in targets:
        files = in_natural_order([image.path for image in target.images])
        source = pattern_for(files) if files else target.source
        if not isinstance(source, str) or any(image.is_corrected for image in target.images):
            raise TomoguiError(_NO_COMMAND)
        if files or source not in words:
            words.append(source)
    if any(image.depth != depth_in_name(image.path.name) for t in imaged for image in t.images):
        depths = {tuple(image.depth for image in target.images) for target in imaged}
        if len(depths) > 1 or None in next(iter(depths)):
            raise TomoguiError(_NO_COMMAND)
        words.append(f"--depths={','.join(map(str, depths.pop()))}")
    if any(target.images[0].crop for target in imaged):
        if len(imaged) < len(targets):
            raise TomoguiError(_NO_COMMAND)
        for target in imaged:
            crop = target.images[0].crop or (0, 0, *(target.size or ()))
            words.append(f"--crop={','.join(map(str, crop))}")
    return words
