"""Small recordings of one rig."""

import shutil

import tomogui

QUICK = {"self_calibrate": False, "fit_box": False}


def three_recordings(folder):
    """Write runs/run1, run2 and run10, each faster than the last. Return a scene of their rig."""
    size = {"size": (48, 40, 24), "ppp": 0.02, "frames": 2}
    for name, shift in (("run1", 0.5), ("run2", 1), ("run10", 2)):
        scene = tomogui.synthesize(folder / "made" / name, shift=shift, **size)
        for camera in filter(lambda each: each.is_dir(), scene.folder.glob("cam*")):
            shutil.copytree(camera, folder / "runs" / name / camera.name)
    return scene
