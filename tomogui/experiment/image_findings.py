"""What one camera's images show to be wrong: interlacing, lossy coding, a mask out of place."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from tomogui.cameras.geometry import box_samples
from tomogui.cameras.refinement.peaks import find_peaks
from tomogui.core.arrays import Flags
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind
from tomogui.experiment.framing import camera_remedy, keys_text
from tomogui.experiment.loading import Experiment
from tomogui.experiment.settings import Flip
from tomogui.formats.images import open_recording
from tomogui.images.interlacing import is_interlaced
from tomogui.images.mask_evidence import MaskEvidence
from tomogui.images.measure import measure_view
from tomogui.images.view import View

_FEWEST_BITS = 75.0  # for each particle's image; `python -m benchmarks lossy` shows the cost
_LEAST_HIDDEN, _MUCH_HIDDEN = 0.03, 0.25  # of the particles
_FLIPS: dict[Flip, str] = {
    "none": "",
    "vertical": "upside down",
    "horizontal": "mirrored left to right",
    "both": "turned by 180°",
}

INTERLACED = FindingKind(
    "interlaced",
    "The images of camera {cameras} are interlaced: their even and odd rows show different "
    "instants, so a moving particle has two striped images. Record progressive frames, or save "
    "each field as a frame of its own and halve dt.",
    title="Interlaced",
)
LOSSY_CODING = FindingKind(
    "lossy_coding",
    "The images of camera {cameras} are compressed to {bits:.0f} bits for each particle. Under "
    "about {fewest:.0f}, lossy coding loses particles. Record at a higher quality, or losslessly.",
    title="Compressed",
)
MISPLACED_MASK = FindingKind(
    "misplaced_mask",
    "The mask of camera {cameras} seems to be {how}: it hides {share:.0%} of the particles, and "
    "leaves open a part with glare or without particles. Set {keys} for this camera.",
    title="Check the mask",
)
MASK_HIDES_PARTICLES = FindingKind(
    "mask_hides_particles",
    "The mask of camera {cameras} hides {share:.0%} of the particles, and no glare. Check that it "
    "is not inverted or upside down: black is ignored. If it is right, set `mask_invert = false`.",
    title="Check the mask",
)


def image_findings(experiment: Experiment, views: Sequence[View], frame: int) -> Iterator[Finding]:
    """Yield the faults that a frame's images show one by one."""
    lit = [n for n, view in enumerate(views) if view.brightness and view.masked.mean() < 0.5]
    if cameras := [n for n in lit if is_interlaced(views[n].light)]:
        yield INTERLACED(cameras=cameras)
    with suppress(TomoguiError):  # A file that cannot be read is reported when it is solved.
        bits = [bits_per_particle(experiment, n, view, frame) for n, view in enumerate(views)]
        if cameras := [n for n, own in enumerate(bits) if own < _FEWEST_BITS]:
            yield LOSSY_CODING(cameras=cameras, bits=min(bits), fewest=_FEWEST_BITS)
        for camera, table in enumerate(experiment.settings.cameras):
            if table.mask and (finding := _mask_finding(experiment, camera, frame)):
                yield finding


def bits_per_particle(experiment: Experiment, camera: int, view: View, frame: int) -> float:
    """Return what a lossy coding spends on each particle's image; infinity for any other."""
    sequence = experiment.sequences[camera]
    recording = open_recording(sequence.frames.locate(frame)[0] or sequence.files[0])
    if recording.coded_bytes is None or not (count := len(find_peaks(view))):
        return np.inf
    share = np.count_nonzero(~view.masked) / np.prod(recording.size)
    return float(8 * recording.coded_bytes * share / count)


def _mask_finding(experiment: Experiment, camera: int, frame: int) -> Finding | None:
    sequence, count = experiment.sequences[camera], experiment.frame_count
    source = sequence.source
    given = sequence.file_mask(source.mask_flip, source.mask_invert, frame)
    # The texture of a body that moves passes for particles. If its masks miss it, tracking says so.
    if sequence.locate_mask(frame)[0] and given.mean() < 0.5:
        return None
    view = measure_view(image := sequence.read(frame), source)
    others = [sequence.read(other) for other in {0, count // 3, count - 1} - {frame}]
    evidence = MaskEvidence.of(
        [image, *others], view, find_peaks(view), _box_image(experiment, camera)
    )
    share = evidence.needlessly_hidden(given)
    if share < _LEAST_HIDDEN:
        return None
    readings = [(flip, invert) for invert in (False, True) for flip in _FLIPS]
    gains = [evidence.gain(given, sequence.file_mask(*reading, frame)) for reading in readings]
    if not max(gains):
        is_confirmed = "mask_invert" in source.model_fields_set
        if share < _MUCH_HIDDEN or is_confirmed:
            return None
        return MASK_HIDES_PARTICLES(cameras=[camera], share=share)
    # Where a flip and an inversion explain it alike, the simpler reading comes first.
    flip, invert = next(
        r for r, gain in zip(readings, gains, strict=True) if gain > 0.9 * max(gains)
    )
    faults = ["inverted" * (invert != source.mask_invert)]
    if flip != source.mask_flip:
        faults.append(_FLIPS[flip] or "flipped without need")
    keys = {"mask_flip": flip, "mask_invert": invert}
    changed = {key: value for key, value in keys.items() if value != getattr(source, key)}
    return MISPLACED_MASK(
        cameras=[camera],
        remedy=camera_remedy("Correct the mask", experiment.settings, {camera: changed}),
        how=" and ".join(filter(None, faults)),
        share=share,
        keys=keys_text(changed),
    )


def _box_image(experiment: Experiment, camera: int) -> Flags:
    """Return the rectangle of pixels around the image of the box."""
    pixels = experiment.cameras[camera].project(box_samples(experiment.grid))
    low = np.nanmin(pixels, axis=0, initial=np.inf)
    high = np.nanmax(pixels, axis=0, initial=-np.inf)
    columns, rows = (np.arange(side) for side in experiment.sizes[camera])
    return np.outer(
        (rows >= low[1]) & (rows <= high[1]), (columns >= low[0]) & (columns <= high[0])
    )
