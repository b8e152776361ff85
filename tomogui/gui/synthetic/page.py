"""Synthetic data: every option of `tomogui synthesize`, with a live preview."""

from pathlib import Path

from tomogui.core.errors import TomoguiError
from tomogui.experiment.loading import Experiment
from tomogui.formats.settings_file import load_settings
from tomogui.gui.document import Document
from tomogui.gui.files import may_discard
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.command import CopyCommand
from tomogui.gui.kit.fields import PathField
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.task import Work, wait_for
from tomogui.gui.kit.widgets import button, row
from tomogui.gui.synthetic.presets import PresetBar
from tomogui.gui.synthetic.preview import EMPTY_VIEWS, ScenePreview
from tomogui.synthetic.settings import SCENE_PRESETS, SceneSettings, scene_preset
from tomogui.workflows.option_words import scene_words
from tomogui.workflows.synthesize import holds_scene, synthesis


class SyntheticPage(SplitPage):
    """Makes a scene, and opens it as the experiment."""

    slow_parts = EMPTY_VIEWS

    def __init__(self, document: Document, *views: ImageView) -> None:
        super().__init__(document)
        self.presets = PresetBar(
            {name: name.capitalize() for name in SCENE_PRESETS},
            scene_preset,
            lambda path: wait_for(lambda: load_settings(path, SceneSettings)),
            "Open the settings of a scene",
        )
        self.undo_stack = self.presets.undo_stack
        self.form = SettingsForm(SceneSettings)
        self.folder = PathField("Folder for the scene", "folder", placeholder="temporary")
        self.preview = ScenePreview(views)
        self.bar = RunBar("Make scene", self._prepare)
        self.copy = CopyCommand(self._command)
        self.reconstruct = button("Reconstruct it", lambda: self.navigate.emit("reconstruct"))
        self.reconstruct.setEnabled(False)
        self.controls.addWidget(self.presets)
        self.controls.addWidget(self.form)
        tip = "Without a folder, the scene is kept only if you save the experiment."
        self.footer.addWidget(labelled("Folder", self.folder, tip))
        self.footer.addWidget(self.bar)
        self.footer.addLayout(row(self.reconstruct, self.copy))
        self.content.addWidget(self.preview)
        self.presets.chosen.connect(self._show_settings)
        self.form.edited.connect(self._follow)
        self.preview.refused.connect(self.form.show_error)
        self.bar.task.finished.connect(self._open)
        document.replaced.connect(self._forget)
        self._follow()

    def _show_settings(self, settings: SceneSettings) -> None:
        self.form.set_values(settings)
        self._follow()

    def _follow(self) -> None:
        try:
            settings = self.form.settings()
        except TomoguiError as error:
            self.preview.show_hint(error)
            return
        self.presets.follow(settings)
        self.preview.show_scene(settings)

    def _prepare(self) -> Work | None:
        settings, folder = self.form.settings(), self.folder.path()
        overwrite = folder is not None and holds_scene(folder)
        question = f"{folder} already holds a scene. Replace it?"
        if overwrite and dialogs.ask(self, question, ["Replace", "Cancel"]) != "Replace":
            return None
        return synthesis(settings, folder or self.document.new_folder("scene"), overwrite)

    def _open(self, experiment: Experiment) -> None:
        if not may_discard(self, self.document):
            return
        if experiment.path and self.folder.path():
            self.document.open(experiment.path)
        else:
            self.document.start(experiment, "Synthetic scene")
        self.reconstruct.setEnabled(True)
        self.bar.notice.say("The scene is now the open experiment.", "success")

    def _forget(self) -> None:
        self.reconstruct.setEnabled(False)
        self.bar.notice.clear()

    def _command(self) -> list[object]:
        words = scene_words(self.form.settings(), SceneSettings())
        folder = self.folder.path() or Path("scene")
        return ["synthesize", "--out", folder, *words, *["--overwrite"] * holds_scene(folder)]
