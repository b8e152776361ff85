"""Run benchmarks: `python -m benchmarks [NAME ...]`. Each is a module with `run(work, quick)`."""

import argparse
import pkgutil
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.harness import announce_scenes, skipping

_SLOW = {"kills", "published", "recordings", "release", "speed", "tracking", "truthless"}
"""They run only when named."""


def main() -> None:
    """Run the chosen benchmarks, or all but the slow ones."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    known = [m.name for m in modules if m.name != "harness" and not m.name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that they run")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    announce_scenes()
    with tempfile.TemporaryDirectory() as work:
        for name in arguments.names or [name for name in known if name not in _SLOW]:
            with skipping():
                import_module(f"benchmarks.{name}").run(Path(work), arguments.quick)


main()
