"""Sizes past which input is refused at once, and the check that a job fits the memory."""

from tomogui.core.errors import TomoguiError
from tomogui.core.quotas import free_memory

MAX_CAMERAS = 32
MAX_IMAGE_SIDE = 32_768
MAX_IMAGE_PIXELS = 2**28
MAX_VOXELS_PER_AXIS = 30_000
MAX_VOXELS = 10**11
MAX_TEXT_BYTES = 2**28
_ALWAYS_FREE = 2**22  # bytes. Asking the system takes longer than filling them.


def available_memory() -> int:
    """Return the bytes that a job may take without swapping, and without being killed."""
    return free_memory()


def format_bytes(count: float) -> str:
    """Return a size as people write it."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if its `needed` bytes are not free; `remedy` is a whole sentence."""
    if needed > _ALWAYS_FREE and needed > (free := available_memory()):
        raise TomoguiError(
            f"{what} needs about {format_bytes(needed)} of memory, "
            f"and {format_bytes(free)} is free. {remedy}"
        )
