"""Stepping and playing through numbered results, and recording them as a movie."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from PySide6.QtCore import QSignalBlocker, Qt, QTimer, Signal
from PySide6.QtGui import QHideEvent, QImage
from PySide6.QtWidgets import QSlider, QWidget

from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.formats.movies import check_movie_path, saving_movie
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.icons import icon
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Choice, Label, Notice, column, row, set_tip, tool_button

MOVIE_FILTERS = (
    "MP4 video (*.mp4);;AVI video (*.avi);;"
    "Animated GIF (*.gif);;Animated WebP (*.webp);;Animated PNG (*.apng)"
)

_RATES = (2, 5, 10, 25)
_MILLISECONDS_BETWEEN_LOOKS = 10


def index_slider() -> QSlider:
    """Return a slider that a click beside its handle moves by one."""
    slider = QSlider(Qt.Orientation.Horizontal)
    slider.setPageStep(1)
    slider.setMaximum(0)
    return slider


class Player(QWidget):
    """Never runs ahead of its view: it moves on only once `is_drawing` says no.

    `grab` returns the picture on show, for a movie. `tools` takes further widgets.
    """

    moved = Signal()
    playing_changed = Signal()

    def __init__(
        self, noun: str, is_drawing: Callable[[], bool], grab: Callable[[], QImage]
    ) -> None:
        super().__init__()
        self.noun, self._is_drawing, self._grab = noun, is_drawing, grab
        self._is_enabled = True
        self.numbers: Sequence[int] = ()
        self._recording: tuple[Path, TemporaryDirectory[str]] | None = None
        self.slider = index_slider()
        self.slider.setAccessibleName(noun.title())
        self.back = tool_button("left", f"Previous {noun} (Page Up)", lambda: self.step(-1))
        self.forward = tool_button("right", f"Next {noun} (Page Down)", lambda: self.step(1))
        self.play = tool_button("play", "Play", lambda: self.set_playing(not self.is_playing))
        self.position = Label(role="muted")
        self.position.setMinimumWidth(self.fontMetrics().horizontalAdvance("Frame 000"))
        self.rate = Choice(f"{rate}/s" for rate in _RATES)
        self.rate.setCurrentIndex(1)
        self.rate.setAccessibleName("Pictures a second")
        set_tip(self.rate, "Pictures a second, when playing and in a movie.")
        self.movie = tool_button("film", "Save a movie, or stop saving it", self._toggle_movie)
        self.notice = Notice()
        self.tools = row(self.back, self.play, self.forward, self.slider, self.position, self.rate)
        self.tools.addWidget(self.movie)
        self.setLayout(column(self.notice, self.tools, spacing=4))
        self._clock = QTimer(self)
        self._clock.timeout.connect(self._tick)
        self._writer = Task(self)
        self._writer.stepped.connect(self._show_progress)
        self._writer.finished.connect(lambda path: self.notice.say(f"Wrote {path}.", "success"))
        self._writer.failed.connect(self.notice.say)
        self._writer.cancelled.connect(self.notice.clear)
        self._writer.state_changed.connect(self._show_state)
        self.slider.valueChanged.connect(self._slid)
        self._show_state()

    @property
    def number(self) -> int | None:
        """The number on show."""
        return self.numbers[self.slider.value()] if self.numbers else None

    @property
    def is_playing(self) -> bool:
        """Whether it plays on the screen."""
        return self._clock.isActive() and not self._recording

    @property
    def is_saving(self) -> bool:
        """Whether a movie is being recorded or written."""
        return bool(self._recording) or self._writer.running

    def set_numbers(self, numbers: Sequence[int], wanted: int | None = None) -> None:
        """Offer these rising numbers, and stay at or turn to one, without firing `moved`."""
        wanted = self.number if wanted is None else wanted
        self.numbers = numbers
        with QSignalBlocker(self.slider):
            self.slider.setMaximum(max(len(numbers) - 1, 0))
            if wanted is not None and wanted in numbers:
                self.slider.setValue(numbers.index(wanted))
        if len(numbers) < 2:
            self.set_playing(False)
        self._show_state()

    def set_enabled(self, is_enabled: bool) -> None:
        """Enable or disable the player's own controls, but not those added to `tools`."""
        if is_enabled != self._is_enabled:
            self._is_enabled, text = is_enabled, self.position.text()
            self._show_state()
            self.position.setText(text)

    def step(self, by: int) -> None:
        """Go forwards or backwards, and round the ends."""
        if self.slider.isEnabled():
            self.slider.setValue((self.slider.value() + by) % len(self.numbers))

    def set_playing(self, playing: bool) -> None:
        """Start or stop playing. Either ends a recording."""
        was_playing = self.is_playing
        if self._recording:
            self._recording[1].cleanup()
            self._recording = None
            self.notice.say("The movie was stopped, and not saved.", "warning")
        self._clock.stop()
        if playing:
            self._clock.start(1000 // _RATES[self.rate.currentIndex()])
        self._show_state()
        if playing != was_playing:
            self.playing_changed.emit()

    def hideEvent(self, event: QHideEvent) -> None:
        self.set_playing(False)

    def _slid(self) -> None:
        self._show_state()
        self.moved.emit()

    def _tick(self) -> None:
        if self._is_drawing():
            self._clock.setInterval(_MILLISECONDS_BETWEEN_LOOKS)
        elif self._recording:
            self._record(*self._recording)
        else:
            self._clock.setInterval(1000 // _RATES[self.rate.currentIndex()])
            self.step(1)

    def _toggle_movie(self) -> None:
        was_saving = self.is_saving
        self.set_playing(False)
        self._writer.cancel()
        path = (
            None if was_saving else dialogs.save_file(self, "Save a movie", MOVIE_FILTERS, "movie")
        )
        if not path:
            return
        try:
            check_movie_path(path)
        except TomoguiError as error:
            self.notice.say(error)
            return
        self._show_progress(Step("Recording", 0, len(self.numbers)))  # Before the size is taken.
        self._recording = path, TemporaryDirectory(prefix="tomogui-")
        self.slider.setValue(0)
        self._clock.start(_MILLISECONDS_BETWEEN_LOOKS)
        self._show_state()

    def _record(self, path: Path, spool: TemporaryDirectory[str]) -> None:
        index, count = self.slider.value(), len(self.numbers)
        if not self._grab().save(f"{spool.name}/{index}.bmp"):
            self.set_playing(False)
            self.notice.say(f"{spool.name}: the movie's pictures do not fit. Free some space.")
        elif index + 1 < count:
            self._show_progress(Step("Recording", index + 1, count))
            self.slider.setValue(index + 1)
        else:
            self._clock.stop()
            self._recording = None
            self._writer.start(_written(spool, count, path, _RATES[self.rate.currentIndex()]))

    def _show_progress(self, step: Step) -> None:
        self.notice.say(f"{step.stage}: {step.done:,} of {step.total:,}", "info")

    def _show_state(self) -> None:
        can_move = self._is_enabled and len(self.numbers) > 1
        for widget in (self.slider, self.back, self.play, self.forward, self.rate):
            widget.setEnabled(can_move and not self._recording)
        self.movie.setEnabled(can_move or self.is_saving)
        self.movie.setIcon(icon("stop" if self.is_saving else "film"))
        self.play.setIcon(icon("pause" if self.is_playing else "play"))
        self.position.setText(f"{self.noun.title()} {self.number}" if self.numbers else "")


def _written(spool: TemporaryDirectory[str], count: int, path: Path, rate: float) -> Job[Path]:
    from PIL import Image

    def read(index: int) -> Image.Image:
        with closing(Image.open(f"{spool.name}/{index}.bmp")) as picture:
            return picture.convert("RGB")

    with spool:
        return (yield from saving_movie(map(read, range(count)), count, path, rate))
