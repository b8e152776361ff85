"""Try the Linux packages that `build.py` left in `dist/`."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import trial
from build import DIST, VERSION


def try_archive(folder: Path) -> None:
    """Use the portable program, in a read-only folder whose name has a space."""
    place = folder / "read only"
    place.mkdir()
    archive = _built(f"tomogui-{VERSION}-linux-*.tar.gz")
    subprocess.run(["tar", "-xzf", archive, "-C", place], check=True)
    subprocess.run(["chmod", "-R", "a-w", place], check=True)
    program = place / f"tomogui-{VERSION}" / "tomogui"
    user = trial.User(program, folder / "home", unprivileged=True)
    trial.reconstruct_a_scene(user, ships_kernels=_has_shipped_processor())
    trial.run_a_batch(user)
    trial.use_every_library(user)
    trial.track_to_pressure(user)
    trial.use_every_format(user)
    trial.open_the_window(user)


def try_debian_package(folder: Path) -> None:
    """Install the package on this system, run it from the PATH, and remove it."""
    if Path("/opt/tomogui").exists():
        sys.exit("tomogui is installed here, and the trial would remove it. Remove it first.")
    package = _built(f"tomogui_{VERSION}_*.deb")
    apt = ["apt-get", "-qq", "-o", "Dpkg::Use-Pty=0"]
    subprocess.run([*apt, "install", "--no-install-recommends", package], check=True)
    try:
        files = subprocess.check_output(["dpkg", "--listfiles", "tomogui"], text=True).splitlines()
        program = Path(shutil.which("tomogui", path="/usr/bin") or "it is not on the PATH")
        user = trial.User(program, folder / "deb", unprivileged=True)
        trial.track_to_pressure(user)
        trial.use_every_format(user)
        subprocess.run([program, "--version"], check=True)  # Root could write into /opt.
    finally:
        subprocess.run([*apt, "remove", "tomogui"], check=True)
    if left := [name for name in files if "tomogui" in name and Path(name).exists()]:
        sys.exit(f"FAILED: removing the package left {left[0]}")


def _has_shipped_processor() -> bool:
    return {"avx2", "fma", "bmi2", "movbe"} <= set(Path("/proc/cpuinfo").read_text().split())


def _built(pattern: str) -> Path:
    found = sorted(DIST.glob(pattern))
    return found[0] if found else sys.exit(f"No {pattern} in dist/. Run packaging/build.py first.")


def main() -> None:
    """Run the trials in a temporary folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--install", action="store_true", help="also install and remove the .deb")
    install = parser.parse_args().install
    with tempfile.TemporaryDirectory(prefix="tomogui-trial-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        try_archive(folder)
        if install:
            try_debian_package(folder)
    print("The Linux packages work.")


if __name__ == "__main__":
    main()
