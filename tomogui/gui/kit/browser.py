"""Opening a page in the user's browser."""

import os
import subprocess
import sys
from collections.abc import Callable

from PySide6.QtCore import QObject, QTimer, QUrl
from PySide6.QtGui import QDesktopServices

_MILLISECONDS_TO_FAIL = 2000
_SET_BY_INSTALLER = ("LD_LIBRARY_PATH", "QT_PLUGIN_PATH", "QML2_IMPORT_PATH")


def open_in_browser(url: QUrl, owner: QObject, on_failure: Callable[[], object]) -> None:
    """Qt would hand the Linux installer's libraries to the browser, and not notice it crash."""
    if not (sys.platform == "linux" and getattr(sys, "frozen", False)):
        if not QDesktopServices.openUrl(url):
            on_failure()
        return
    environment = {name: os.environ[name] for name in os.environ.keys() - _SET_BY_INSTALLER}
    if libraries := environment.pop("LD_LIBRARY_PATH_ORIG", None):
        environment["LD_LIBRARY_PATH"] = libraries
    try:
        call = ["xdg-open", bytes(url.toEncoded().data()).decode()]
        opener = subprocess.Popen(call, env=environment, start_new_session=True)
    except OSError:
        on_failure()
    else:
        QTimer.singleShot(_MILLISECONDS_TO_FAIL, owner, lambda: opener.poll() and on_failure())
