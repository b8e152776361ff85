"""The `tomogui` command. Each command's module imports its workflow only when it runs."""

import atexit
import gc
import os
import sys
import warnings
from importlib import import_module
from multiprocessing import freeze_support
from typing import Annotated

import typer

from tomogui.cli.shell import with_wildcards_expanded, write_any_character
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.quotas import core_quota
from tomogui.core.version import __version__

# Modules of this package that each add their commands in `register(app)`, in the order of --help.
_COMMAND_MODULES: list[str] = [
    "run",
    "reconstruct",
    "track",
    "smooth",
    "velocity",
    "assimilate",
    "statistics",
    "analyse",
    "picture",
    "export",
    "importing",
    "calibrate",
    "camera",
    "solids",
    "synthesize",
    "study",
    "optical",
    "window",
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tomogui {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Tomographic PIV. Without a command, `tomogui [EXPERIMENT]` opens the window."""


def _keep_summaries_whole(app: typer.Typer) -> None:
    """Have --help wrap each command's first line, which it would otherwise cut short."""
    for command in app.registered_commands:
        command.short_help = (command.help or command.callback.__doc__ or "").partition("\n")[0]
    for group in app.registered_groups:
        if group.typer_instance:
            _keep_summaries_whole(group.typer_instance)


def build_app() -> typer.Typer:
    """Return the application with all its commands."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in _COMMAND_MODULES:
        import_module(f"tomogui.cli.{name}").register(app)
    _keep_summaries_whole(app)
    return app


def _with_window_as_default(arguments: list[str], app: typer.Typer) -> list[str]:
    commands = [command.name for command in app.registered_commands]
    commands += [group.name for group in app.registered_groups]
    first = arguments[0] if arguments else ""
    if first in (*commands, "--help", "--version"):
        return arguments
    # A bare word is a mistyped command, and gets the usage error; anything else is for the window.
    is_word = first[:1].isalpha() and first.replace("-", "").isalpha()
    return arguments if is_word else ["window", *arguments]


def main(arguments: list[str] | None = None) -> None:
    """Run a command; bad input ends with its message and exit code 2."""
    freeze_support()
    if arguments is None:
        # The imports make a million lasting objects, which the collector would walk many times.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
        write_any_character()
        # OpenBLAS's idle threads spin for 2ⁿ cycles, and by default n is 28.
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
        if cores := core_quota():  # numba would start a thread for every core of the host.
            os.environ.setdefault("NUMBA_NUM_THREADS", str(cores))
    app = build_app()
    arguments = sys.argv[1:] if arguments is None else arguments
    with warnings.catch_warnings():
        warnings.simplefilter("always", TomoguiWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"Warning: {message}", file=sys.stderr
        )
        try:
            app(
                with_wildcards_expanded(_with_window_as_default(arguments, app), app),
                prog_name="tomogui",
            )
        except TomoguiError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        except MemoryError:
            print("Error: out of memory. Shrink the box or raise the voxel.", file=sys.stderr)
            sys.exit(2)
