"""Line icons on a 24-unit square, drawn in the theme's colours at any resolution."""

from functools import cache

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QIcon, QPainter, QPixmap
from PySide6.QtSvg import QSvgRenderer

from tomogui.gui.kit.theme import resolve_color


def _circle(x: float, y: float, radius: float) -> str:
    arc = f"a{radius} {radius} 0 1 0"
    return f"M{x - radius} {y}{arc} {2 * radius} 0{arc} {-2 * radius} 0"


_PATHS = {
    "home": "M4 11 12 4l8 7v9h-5v-6H9v6H4Z",
    "target": "M4 4h16v16H4Z" + "".join(_circle(x, y, 0.7) for x in (9, 15) for y in (9, 15)),
    "camera": "M3 8h4l2-3h6l2 3h4v11H3Z" + _circle(12, 13, 3.2),
    "image": "M3 5h18v14H3ZM3 16l5-5 5 5 3-3 5 5" + _circle(16, 9, 0.7),
    "crosshair": _circle(12, 12, 7) + "M12 2v6M12 16v6M2 12h6M16 12h6",
    "wall": "M3 17h18M7 17l-3 4M13 17l-3 4M19 17l-3 4" + _circle(12, 8, 4.5),
    "cube": "M12 3l8 4.5v9L12 21l-8-4.5v-9ZM4 7.5l8 4.5 8-4.5M12 12v9",
    "flow": "M3 7c5-4 9 4 17 0M17 4l3 3-2 4M3 16c5-4 9 4 17 0M17 13l3 3-2 4",
    "sparkle": "M10 5l2 6 6 2-6 2-2 6-2-6-6-2 6-2ZM19 3v4M17 5h4",
    "chart": "M4 4v16h16M8 15l4-5 3 3 5-7",
    "sun": _circle(12, 12, 4)
    + "M12 2v3M12 19v3M2 12h3M19 12h3M5 5l2 2M17 17l2 2M5 19l2-2M17 7l2-2",
    "play": "M7 5l12 7-12 7Z",
    "pause": "M8 5v14M16 5v14",
    "stop": "M6 6h12v12H6Z",
    "add": "M12 5v14M5 12h14",
    "remove": "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13",
    "close": "M6 6l12 12M18 6 6 18",
    "check": "M5 13l5 5L19 7",
    "folder": "M3 6h6l2 2h10v11H3Z",
    "export": "M12 4v11M8 11l4 4 4-4M4 16v4h16v-4",
    "terminal": "M3 5h18v14H3ZM7 10l3 2-3 2M13 15h4",
    "reset": "M5 5v5h5M5 10a7.5 7.5 0 1 1 0 5",
    "help": _circle(12, 12, 9) + "M12 11v5M12 8v.1",
    "fit": "M4 9V4h5M15 4h5v5M20 15v5h-5M9 20H4v-5",
    "film": "M3 5h18v14H3ZM7 5v14M17 5v14M3 10h4M3 14h4M17 10h4M17 14h4",
    "maximise": "M14 4h6v6M20 4l-6 6M10 20H4v-6M4 20l6-6",
    "restore": "M20 10h-6V4M14 10l6-6M4 14h6v6M10 14l-6 6",
    "colors": "M4 7h9M17 7h3M4 17h3M11 17h9" + _circle(15, 7, 2) + _circle(9, 17, 2),
    "profile": "M3 17c4 0 4-11 8-11s4 11 10 11",
    "bolt": "M13 3 5 14h6l-1 7 8-11h-6Z",
    "tracks": "M3 18c6 0 5-11 13-11M8 21c4 0 5-5 9-5" + _circle(18, 7, 1.6) + _circle(19, 16, 1.6),
    "vortex": "M12 12a1.5 1.5 0 0 1 3 0 4 4 0 0 1-8 0 6 6 0 0 1 12 0 8 8 0 0 1-13 6.5",
    "warning": "M12 4l9 16H3ZM12 10v5M12 17.5v.1",
    "left": "M15 5l-7 7 7 7",
    "right": "M9 5l7 7-7 7",
    "up": "M5 15l7-7 7 7",
    "down": "M5 9l7 7 7-7",
}


def draw_icon(painter: QPainter, name: str, area: QRectF, color: int | str = "muted") -> None:
    """Paint an icon into `area`."""
    drawing = (
        f'<svg viewBox="0 0 24 24"><path d="{_PATHS[name]}" fill="none" stroke-width="1.8" '
        f'stroke="{resolve_color(color)}" stroke-linecap="round" stroke-linejoin="round"/></svg>'
    )
    QSvgRenderer(drawing.encode()).render(painter, area)


@cache
def icon(name: str, color: str = "#7d8797") -> QIcon:
    """Return an icon; its default grey suits both themes."""
    result = QIcon()
    for mode, shade in ((QIcon.Mode.Normal, color), (QIcon.Mode.Disabled, "#8d95a2")):
        for side in (16, 32, 48):
            pixmap = QPixmap(side, side)
            pixmap.fill(Qt.GlobalColor.transparent)
            with QPainter(pixmap) as painter:
                painter.setOpacity(0.55 if mode == QIcon.Mode.Disabled else 1)
                draw_icon(painter, name, QRectF(pixmap.rect()), shade)
            result.addPixmap(pixmap, mode)
    return result
