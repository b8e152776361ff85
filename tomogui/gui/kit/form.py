"""A form generated from a `Settings` model."""

from collections.abc import Collection, Mapping
from typing import Any, Generic, Protocol, TypeVar

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python
from PySide6.QtCore import Qt, Signal, SignalInstance
from PySide6.QtWidgets import QVBoxLayout, QWidget

from tomogui.core.errors import TomoguiError
from tomogui.core.settings import Settings
from tomogui.gui.kit import fields
from tomogui.gui.kit.editors import bare_type, editor_for, extra_of, help_of, title_of
from tomogui.gui.kit.widgets import Fold, Label, Notice, column, holder, row, set_tip, tool_button

S = TypeVar("S", bound=Settings)

_LABEL_CHARACTERS = 17


class Tables(Protocol):
    """Nested tables under dotted keys, which a form can edit; the document is one."""

    @property
    def changed(self) -> SignalInstance:
        """Fires after each change."""

    def get(self, key: str) -> Any:
        """Return a table."""

    def set(self, key: str, value: Any) -> None:
        """Replace a table."""


def labelled(title: str, editor: QWidget, tip: str = "") -> QWidget:
    """Return an editor beside its label, aligned with the rows of generated forms."""
    label = Label(title, wrap=True)
    label.setFixedWidth(_LABEL_CHARACTERS * label.fontMetrics().horizontalAdvance("x"))
    editor.setAccessibleName(title)
    set_tip(label, tip)
    layout = row(label, editor, spacing=4, grow=[editor])
    return holder(layout)


def _default_of(info: FieldInfo) -> Any:
    if info.is_required():
        return None
    return to_jsonable_python(info.get_default(call_default_factory=True))


class _Row(QWidget):
    """One setting: label, editor, reset, help, and its error beneath."""

    changed = Signal()

    def __init__(self, name: str, info: FieldInfo, default: Any) -> None:
        super().__init__()
        title, explanation = title_of(name, info), help_of(info)
        self.default, self._has_default = default, not info.is_required()
        self.editor = editor_for(info, title)
        self.reset = tool_button("reset", "Reset to the default", self._reset)
        policy = self.reset.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self.reset.setSizePolicy(policy)
        self.help = tool_button("help", explanation)
        self.help.setCheckable(True)
        for small in (self.reset, self.help):
            small.setFixedSize(19, 20)
            small.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.explanation = Label(explanation, "muted", wrap=True)
        self.error = Label(role="error", wrap=True)
        set_tip(self.editor, explanation)
        line = row(labelled(title, self.editor, explanation), self.reset, self.help, spacing=1)
        self.setLayout(column(line, self.explanation, self.error, spacing=2))
        self.explanation.hide()
        self.error.hide()
        self.help.toggled.connect(self.explanation.setVisible)
        self.editor.edited.connect(self._edited)

    def value(self) -> Any:
        """Return the value, or None where it is the default."""
        value = self.editor.value()
        return None if value == self.default else value

    def set_value(self, value: Any) -> None:
        self.editor.set_value(self.default if value is None else value)
        self.reset.setVisible(self._has_default and value not in (None, self.default))

    def say(self, message: str) -> None:
        self.error.setText(message[:1].upper() + message[1:])
        self.error.setVisible(bool(message))

    def _reset(self) -> None:
        self.set_value(None)
        self.changed.emit()

    def _edited(self) -> None:
        try:
            self.set_value(self.value())
        except TomoguiError:
            self.reset.setVisible(self._has_default)
        self.changed.emit()


class _Group(QWidget):
    """A nested model under a heading, which is a tick box if the model is optional."""

    changed = Signal()

    def __init__(self, name: str, info: FieldInfo, default: Any, exclude: Collection[str]) -> None:
        super().__init__()
        model, is_optional = bare_type(info.annotation)
        self.default = default
        self.form: SettingsForm[Any] = SettingsForm(model, exclude=exclude)
        self.switch = fields.FlagField(title_of(name, info)) if is_optional else None
        heading = self.switch or Label(title_of(name, info), "heading")
        set_tip(heading, info.description or "")
        layout = column(heading, self.form, spacing=6)
        layout.setContentsMargins(0, 6, 0, 4)
        self.setLayout(layout)
        self.form.edited.connect(self.changed)
        if self.switch:
            self.switch.toggled.connect(self.form.setVisible)
            self.switch.edited.connect(self.changed)

    def value(self) -> Any:
        if self.switch:
            return self.form.values() if self.switch.isChecked() else None
        values = self.form.values()
        is_default = self.form.defaults() | values == (self.default or self.form.defaults())
        return None if is_default else values

    def set_value(self, value: Any) -> None:
        value = self.default if value is None else value
        self.form.set_values(value)
        if self.switch:
            self.switch.setChecked(value is not None)
            self.form.setVisible(value is not None)

    def say(self, message: str) -> None:
        self.form.show_error(TomoguiError(message) if message else None)


class SettingsForm(QWidget, Generic[S]):
    """Editors for the fields of `model`, with units, ranges, help and reset.

    Fields that `only` or `exclude` leave out keep the values that they were given.
    """

    edited = Signal()
    """The user has changed something, whether or not it is valid."""
    changed = Signal()
    """The user has changed something, and `values()` can be read."""

    def __init__(
        self,
        model: type[S],
        values: Mapping[str, Any] | Settings | None = None,
        *,
        only: Collection[str] | None = None,
        exclude: Collection[str] = (),
    ) -> None:
        super().__init__()
        self.model = model
        self.rows: dict[str, _Row | _Group] = {}
        self.notice = Notice()
        self.advanced: Fold | None = None
        self._unshown: dict[str, Any] = {}
        self._binding: tuple[Tables, str] | None = None
        plain, advanced = column(spacing=5), column(spacing=5)
        for name in model.model_fields if only is None else only:
            if name not in exclude:
                is_advanced = only is None and extra_of(model.model_fields[name], "advanced")
                self._add_row(name, advanced if is_advanced else plain, exclude)
        if advanced.count():
            self.advanced = Fold("Advanced", holder(advanced))
            plain.addWidget(self.advanced)
        plain.addWidget(self.notice)
        self.setLayout(plain)
        self.set_values(values)

    def editor(self, name: str) -> Any:
        """Return the editor of a field, such as `voxel` or `rig.distance`."""
        first, _, rest = name.partition(".")
        found = self.rows[first]
        return found.editor if isinstance(found, _Row) else found.form.editor(rest)

    def defaults(self) -> dict[str, Any]:
        """Return the default of every field."""
        return {name: _default_of(info) for name, info in self.model.model_fields.items()}

    def values(self) -> dict[str, Any]:
        """Return what differs from the defaults. Text that is no number raises `TomoguiError`."""
        values = dict(self._unshown)
        for name, each in self.rows.items():
            try:
                value = each.value()
            except TomoguiError as error:
                field = f"{name}.{error.field}" if error.field else name
                cause = str(error).removeprefix(f"{error.field}: ")
                raise TomoguiError(f"{field}: {cause}", field) from None
            if value is not None:
                values[name] = value
        return values

    def settings(self, **others: Any) -> S:
        """Return the checked settings, with `others` added; an error is shown, and raised."""
        self.show_error(None)
        try:
            return self.model.parse(self.values() | others)
        except TomoguiError as error:
            self.show_error(error)
            raise

    def set_values(self, values: Mapping[str, Any] | Settings | None) -> None:
        """Show these values, and the defaults elsewhere, without firing a signal."""
        if isinstance(values, Settings):
            values = values.model_dump(mode="json", exclude_none=True, serialize_as_any=True)
        given = to_jsonable_python(values) if isinstance(values, Mapping) else {}
        self._unshown = {name: value for name, value in given.items() if name not in self.rows}
        for name, each in self.rows.items():
            each.set_value(given.get(name))
        self.show_error(None)

    def show_error(self, error: TomoguiError | None) -> None:
        """Show an error beside its field, or under the form if it has none here."""
        self.notice.clear()
        for each in self.rows.values():
            each.say("")
        if error is None:
            return
        name, _, rest = (error.field or "").partition(".")
        found = self.rows.get(name)
        head, _, cause = str(error).partition(": ")
        if isinstance(found, _Group):
            found.form.show_error(TomoguiError(str(error), rest))
        elif found:
            found.say(cause if name in head and cause and len(head.split()) < 4 else str(error))
        else:
            self.notice.say(error)
        if found and self.advanced and self.advanced.isAncestorOf(found):
            self.advanced.toggle.setChecked(True)

    def bind(self, document: Tables, key: str) -> None:
        """Edit the table `key` of the document, such as `volume` or `cameras.0`, with undo.

        Call it again to turn to another table.
        """
        if self._binding is None:
            document.changed.connect(self._pull)
        self._binding = (document, key)
        self._pull()

    def _add_row(self, name: str, layout: QVBoxLayout, exclude: Collection[str]) -> None:
        info = self.model.model_fields[name]
        kind = bare_type(info.annotation)[0]
        if isinstance(kind, type) and issubclass(kind, Settings):
            inner = [key.partition(".")[2] for key in exclude if key.startswith(f"{name}.")]
            self.rows[name] = _Group(name, info, _default_of(info), inner)
        else:
            self.rows[name] = _Row(name, info, _default_of(info))
        self.rows[name].changed.connect(self._edited)
        layout.addWidget(self.rows[name])

    def _edited(self) -> None:
        self.edited.emit()
        try:
            values = self.values()
        except TomoguiError as error:
            self.show_error(error)
            return
        if self._binding:
            document, key = self._binding
            document.set(key, values)
        self._check(values)
        self.changed.emit()

    def _pull(self) -> None:
        if self._binding:
            values = self._binding[0].get(self._binding[1])
            self.set_values(values)
            self._check(values or {})

    def _check(self, values: Mapping[str, Any]) -> None:
        """Show what is wrong, but do not nag about fields that are not filled in yet."""
        self.show_error(None)
        try:
            self.model.parse(values)
        except TomoguiError as error:
            name = (error.field or "").partition(".")[0]
            if not name or (name in self.rows and name in values):
                self.show_error(error)
