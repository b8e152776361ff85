"""Where the program starts. It imports next to nothing, so that Ctrl-C is quiet from the outset."""

import signal
import sys

_INTERRUPTED = 130


def main() -> None:
    """Run the `tomogui` command."""
    is_interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal is_interrupted
        is_interrupted = True
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    try:
        from tomogui.cli import app

        app.main()
    except BaseException:
        if not is_interrupted:  # An interrupted import may surface as any kind of error.
            raise
        sys.exit(_INTERRUPTED)
