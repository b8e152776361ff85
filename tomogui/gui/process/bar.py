"""A run bar for batches, which asks before it replaces results."""

from collections.abc import Callable

from tomogui.batch.quality_plot import verdict_on_batch
from tomogui.batch.series import OUTDATED, FindingStep, Report, RunSettings
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Step
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.form import SettingsForm
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.task import Work

Prepare = Callable[[RunSettings], Work | None]


class BatchBar(RunBar):
    """Runs the batch that `prepare` returns. Put `form`, for workers and scheduler, on the page."""

    def __init__(self, text: str, prepare: Prepare) -> None:
        super().__init__(text, lambda: self._batch(prepare))
        self._latest = prepare
        self.form = SettingsForm(RunSettings, exclude=["overwrite"])
        self.form.editor("scheduler").setPlaceholderText("none: this computer")
        self.task.stepped.connect(self._tell_warning)
        self.task.finished.connect(self._sum_up)
        self.task.failed.connect(self._offer_to_replace)

    def options(self) -> list[object]:
        """Return the form's settings as options of a command."""
        return [word for name, value in self.form.values().items() for word in (f"--{name}", value)]

    def start(self, prepare: Prepare) -> None:
        """Run another batch under this bar, for a second button."""
        self.run_with(lambda: self._batch(prepare))

    def _batch(self, prepare: Prepare, overwrite: bool = False) -> Work | None:
        self._latest = prepare
        return prepare(self.form.settings(overwrite=overwrite))

    def _tell_warning(self, step: Step) -> None:
        if isinstance(step, FindingStep) and step.finding:
            self.warn(step.finding.message)

    def _sum_up(self, outcome: object) -> None:
        if isinstance(outcome, Report):
            advice = " Mend the cause and run again; what is finished is kept."
            text = f"{outcome.summary()}.{advice * bool(outcome.failed)}"
            text = f"{text} {verdict_on_batch(outcome)}".strip()
            parts = (outcome, *outcome.outcomes)
            is_good = not (outcome.failed or any(each.warnings for each in parts))
            self.notice.say(
                "\n".join([text, *outcome.warnings]), "success" if is_good else "warning"
            )

    def _offer_to_replace(self, error: TomoguiError) -> None:
        if error.finding.kind == OUTDATED:
            change = error.finding.figures["cause"]
            self.notice.say(f"{change} Choose another output folder.", "warning")
            question = f"{change}\n\nReplace all results that are out of date?"
            if dialogs.ask(self, question, ["Replace", "Cancel"]) == "Replace":
                self.run_with(lambda: self._batch(self._latest, overwrite=True))
