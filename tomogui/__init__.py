"""Tomographic PIV and optical tomography.

The names in `__all__` are the public interface, and they keep working in later releases.
Every subpackage is private. Names load on first use, so that importing stays quick.
"""

from importlib import import_module
from typing import Any

from tomogui.core.version import __version__ as __version__

_HOMES = {
    "refine_calibration": "workflows.calibration.self_calibration",
    "calibrate": "workflows.calibration.calibrate",
    "Result": "core.result",
    "reconstruct": "workflows.reconstruction.frame",
    "TomoguiError": "core.errors",
    "TomoguiWarning": "core.errors",
    "optical_reconstruct": "workflows.optical.solve",
    "optical_simulate": "workflows.optical.solve",
    "optical_medium": "optical.media",
    "OpticalData": "optical.data",
    "import_experiment": "workflows.importing",
    "synthesize": "workflows.synthesize",
    "study": "workflows.studies.study",
    "read_image": "formats.images",
    "load_camera": "formats.calibration",
    "load_experiment": "experiment.loading",
    "solve": "solvers.system",
    "export": "workflows.export",
    "reconstruct_batch": "workflows.reconstruction.batch",
    "velocity_statistics": "workflows.flow.statistics",
    "velocity_batch": "workflows.flow.velocity",
    "measure_velocity": "workflows.flow.velocity",
    "save_velocity": "formats.velocity_file",
    "load_velocity": "formats.velocity_file",
    "save_result": "formats.frame_file",
    "assimilate": "workflows.flow.assimilation",
    "import_tracks": "workflows.flow.track_import",
    "smooth": "workflows.flow.smoothing",
    "track": "workflows.flow.tracking",
    "process": "workflows.process.run",
    "process_campaign": "workflows.process.campaign",
    "save_picture": "workflows.pictures.picture",
    "edit_camera": "workflows.calibration.camera_editing",
    "preview_slab": "workflows.reconstruction.preview",
    "load_tracks": "workflows.flow.tracks",
    "track_statistics": "workflows.flow.tracks",
    "align": "workflows.solids.alignment",
    "coverage": "workflows.solids.placing",
    "profile": "workflows.analysis.profiles",
    "probe": "workflows.analysis.probes",
    "lagrangian": "workflows.analysis.along_tracks",
    "modes": "workflows.analysis.pod",
    "phase_averages": "workflows.analysis.phases",
    "save_figure": "workflows.analysis.figures",
    "load_fields": "workflows.analysis.sources",
    "load_result": "formats.frame_file",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tomogui' has no attribute {name!r}")
    return getattr(import_module(f"tomogui.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
