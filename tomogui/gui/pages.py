"""The pages, in the order of the sidebar. Each is imported and built when first opened."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from tomogui.gui.kit.imports import IMPORT_LOCK

if TYPE_CHECKING:
    from tomogui.gui.kit.page import Page


@dataclass(frozen=True)
class PageEntry:
    """The class `<Key>Page` of the module `tomogui.gui.<key>.page`."""

    key: str
    title: str
    icon: str
    purpose: str
    topic: str
    """The page of the manual that F1 opens here, with an anchor if need be."""
    keys: str = ""
    group: str = "Set up"
    has_frames: bool = False
    """Whether the header offers the choice of the frame."""

    @property
    def uses_experiment(self) -> bool:
        """Whether the page's runs and results belong to the open experiment."""
        return self.key not in ("start", "calibrate", "synthetic", "studies", "optical")

    @property
    def has_readiness(self) -> bool:
        """Whether the sidebar says, under the title, how ready the page is."""
        return self.group in ("Set up", "Run") or self.key == "reconstruct"

    def load(self) -> type["Page"]:
        """Import the page's class. It may take seconds, so call it in a worker."""
        with IMPORT_LOCK:
            module = import_module(f"tomogui.gui.{self.key}.page")
            import_module("matplotlib")  # Its colour maps are read while a page is built.
        page: type[Page] = getattr(module, f"{self.key.capitalize()}Page")
        return page


# fmt: off
PAGES = {entry.key: entry for entry in (
    PageEntry("start", "Start", "home", "", "tutorial-first.md", "Ctrl+0", ""),
    PageEntry("calibrate", "Calibrate", "target", "Fit cameras to images of a target.",
              "calibration.md", "Ctrl+1"),
    PageEntry("cameras", "Cameras", "camera", "Set the cameras and the box.",
              "experiment.md", "Ctrl+2", has_frames=True),
    PageEntry("images", "Images", "image", "Choose, crop and mask the images.",
              "experiment.md", "Ctrl+3", has_frames=True),
    PageEntry("solids", "Walls and bodies", "wall", "Place the solids that bound the flow.",
              "solids.md", "Ctrl+4", has_frames=True),
    PageEntry("process", "Process", "bolt", "From images to flow, for one recording or many.",
              "process.md", "Ctrl+P", "Run"),
    PageEntry("browse", "Browse", "film", "Play the images, with particles and tracks over them.",
              "window.md#browse", "Ctrl+B", "Look"),
    PageEntry("flow", "Flow in 3-D", "vortex", "Tracks, vortices, streamlines and vectors.",
              "pictures.md", "Ctrl+D", "Look"),
    PageEntry("analyse", "Analyse", "profile", "Profiles, probes, spectra and modes, as figures.",
              "analysis.md", "Ctrl+L", "Look"),
    PageEntry("reconstruct", "Reconstruct", "cube", "The solver's workbench: one frame, live.",
              "window.md#reconstruct", "Ctrl+5", "Tools", has_frames=True),
    PageEntry("synthetic", "Synthetic data", "sparkle", "Make images with a known truth.",
              "synthetic.md", "Ctrl+8", "Tools"),
    PageEntry("studies", "Studies", "chart", "Compare solvers on synthetic scenes.",
              "synthetic.md", "Ctrl+9", "Tools"),
    PageEntry("optical", "Optical", "sun", "Tomography of a scattering medium.",
              "optical.md", "", "Tools"),
)}
# fmt: on
