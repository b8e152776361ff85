"""Finding the few voxels that can hold a particle, without ever storing the rest.

Each pixel carries a penalty, and a voxel survives if the penalties of its pixels stay within a
budget. Plain pruning gives a lit pixel `LIT`, a dark one `DARK` and one that says nothing
`UNKNOWN`; the budget is then the number of cameras that may fail to see a voxel.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from tomogui.core.arrays import Array, Flags
from tomogui.core.bits import trailing_zeros
from tomogui.core.jit import Share, f32, i64, in_threads, inline, own_range, parallel_kernel
from tomogui.core.jobs import Job, Step
from tomogui.core.limits import available_memory, require_memory
from tomogui.projection.lattice import BLOCK, Lattice, linearise

LIT, UNKNOWN, DARK = 0, 1, 255

_BLOCKS_PER_STEP = 2**19
_SLOPE_ALLOWANCE = 1.1  # The slopes are sampled, so the steepest may have been missed.
_MOST_REACH = 48  # pixels
_VOXELS = BLOCK**3
_OFFSETS = (np.indices((BLOCK,) * 3).reshape(3, -1) - (BLOCK - 1) / 2).astype(np.float32)


def penalties_of(lit: Flags, unknown: Flags) -> Array:
    """Return the penalties of plain pruning for one camera."""
    return np.where(unknown, UNKNOWN, np.where(lit, LIT, DARK)).astype(np.uint8)


def fewest_views(camera_count: int) -> int:
    """Return how many cameras must see a particle for it to count."""
    return min(camera_count, 3)


def lit_positions(
    lattice: Lattice,
    penalties: Sequence[Array],
    budget: int,
    outside: int = UNKNOWN,
    bytes_per_position: int = 64,
) -> Job[Array]:
    """Return the (N, 3) int16 voxels whose nearest pixels' penalties sum to `budget` or less.

    `outside` is the penalty beyond the sensor. Neighbours in the list are neighbours in space.
    The search stops with an error once the caller's `bytes_per_position` would not fit.
    """
    free, found, parts = available_memory(), 0, []
    for step, voxels in _slabs(lattice, penalties, budget, outside):
        found += len(voxels)
        if found * bytes_per_position > free:
            expected = found * bytes_per_position * (step.total or 1) / step.done
            remedy = "Shrink the box, raise the voxel, or prune more."
            require_memory(expected, "Solving for the voxels that the images leave lit", remedy)
        parts.append(voxels)
        yield step
    return np.concatenate(parts)


def _slabs(
    lattice: Lattice, penalties: Sequence[Array], budget: int, outside: int
) -> Iterator[tuple[Step, Array]]:
    """Yield the voxels of `lit_positions` slab after slab along y, each with the progress."""
    # How far a block's voxels are imaged from its centre, by camera and along columns and rows.
    reaches = np.ceil(lattice.slopes.sum(axis=2) * (BLOCK - 1) / 2 * _SLOPE_ALLOWANCE)
    reaches = np.minimum(reaches, _MOST_REACH).astype(int)
    images, rule = _padded(penalties, reaches, outside), (int(reaches.max()), outside, budget)
    columns, rows, layers = (int(n) for n in -((lattice.start - lattice.stop) // BLOCK))
    rows_per_step = max(1, _BLOCKS_PER_STEP // (columns * layers) // 2) * 2
    for first_row in range(0, rows, rows_per_step):
        stop_row = min(first_row + rows_per_step, rows)
        start = lattice.start + np.array([0, BLOCK * first_row, 0])
        words = np.empty(((stop_row - first_row) * columns, layers), np.uint64)
        counts = np.zeros(len(words) + 1, np.int64)
        box = (start, lattice.stop, columns)
        _test_blocks(*lattice.nodes, *box, *images, *rule, words, counts[1:])
        firsts = np.cumsum(counts)
        voxels = np.empty((firsts[-1], 3), np.int16)
        _list_voxels(words, firsts, start, columns, voxels)
        yield Step("Pruning", stop_row, rows), voxels


def _padded(penalties: Sequence[Array], reaches: Array, outside: int) -> tuple[Array, Array]:
    """Stack the penalties with a border; and, at half the size, their least around each pixel."""
    border = 2 * int(reaches.max()) + 4
    height, width = (
        (max(p.shape[axis] for p in penalties) + 2 * border + 1) // 2 for axis in (0, 1)
    )
    fine = np.full((len(penalties), 2 * height, 2 * width), outside, np.uint8)

    def fill(camera: int) -> Array:
        own = penalties[camera]
        least: Array = fine[camera]
        least[border : border + own.shape[0], border : border + own.shape[1]] = own
        for reach in reaches[camera, ::-1]:
            least = np.ascontiguousarray(_least_of_rows(least, reach).T)
        return least

    return fine, np.array(in_threads(fill, range(len(penalties))))


def _least_of_rows(image: Array, reach: int) -> Array:
    """Halve the rows; each new one is the minimum of the old ones within `reach` of it."""
    padded = np.pad(image, ((reach, reach), (0, 0)), mode="edge")
    least: Array = padded[: len(image) : 2].copy()
    for shift in range(1, 2 * reach + 2):
        np.minimum(least, padded[shift::2][: len(least)], out=least)
    return least


@inline
def _add_along_line(coarse: Array, maps: Array, lane: int, least: Array) -> None:
    """Add one camera's least penalty to blocks that follow each other along z."""
    bottom, right = f32(coarse.shape[0] - 1), f32(coarse.shape[1] - 1)
    column, row = maps[0, lane] * f32(0.5), maps[0, lane + 1] * f32(0.5)
    across, down = maps[3, lane] * f32(BLOCK / 2), maps[3, lane + 1] * f32(BLOCK / 2)
    for n in range(len(least)):
        i, j = min(max(column, f32(0)), right), min(max(row, f32(0)), bottom)
        least[n] += coarse[np.uint32(j), np.uint32(i)]
        column, row = column + across, row + down


@inline
def _add_to_block(
    flat: Array, width: int, maps: Array, lane: int, places: Array, spent: Array
) -> int:
    """Add one camera's penalties to a block's voxels, and return the least of their sums.

    The look-ups have a loop of their own, so that the other two vectorise.
    """
    u, ux, uy, uz = maps[0, lane], maps[1, lane], maps[2, lane], maps[3, lane]
    v, vx, vy, vz = maps[0, lane + 1], maps[1, lane + 1], maps[2, lane + 1], maps[3, lane + 1]
    for bit in range(_VOXELS):
        i, j, k = _OFFSETS[2, bit], _OFFSETS[1, bit], _OFFSETS[0, bit]
        row = np.int32(v + i * vx + j * vy + k * vz)
        places[bit] = row * width + np.int32(u + i * ux + j * uy + k * uz)
    for bit in range(_VOXELS):
        places[bit] = flat[places[bit]]
    least = np.int32(2**30)
    for bit in range(_VOXELS):
        spent[bit] += places[bit]
        least = min(least, spent[bit])
    return i64(least)


@inline
def _inside_bits(x: int, y: int, z: int, stop: Array) -> np.uint64:
    """Return the bits of the block at (x, y, z) that lie before `stop`."""
    bits = np.uint64(0)
    for k in range(min(BLOCK, stop[2] - z)):
        for j in range(min(BLOCK, stop[1] - y)):
            bits |= np.uint64((1 << min(BLOCK, stop[0] - x)) - 1) << np.uint64(16 * k + 4 * j)
    return bits


@parallel_kernel
def _test_blocks(
    share: Share,
    nodes: Array,
    origin: tuple[float, float, float],
    spacing: int,
    start: Array,
    stop: Array,
    columns: int,
    fine: Array,
    coarse: Array,
    reach: int,
    outside: int,
    budget: int,
    words: Array,
    counts: Array,
) -> None:
    """Set one bit per surviving voxel, x changing fastest, in a word per block."""
    cameras, height, width = fine.shape
    lanes, layers = nodes.shape[3], words.shape[1]
    flat = fine.reshape(cameras, height * width)
    shift = f32(2 * reach + 4.5)  # the border, and rounding to the nearest pixel
    half = f32((BLOCK - 1) / 2)
    for pillar in own_range(share, len(words)):
        maps, least = np.empty((4, lanes), np.float32), np.zeros(layers, np.int32)
        spent, places = np.empty(_VOXELS, np.int32), np.empty(_VOXELS, np.uint32)
        x, y = start[0] + BLOCK * (pillar % columns), start[1] + BLOCK * (pillar // columns)
        # Within a cell of the lattice, the images of a pillar's blocks lie on straight lines.
        first = 0
        while first < layers:
            centre = (f32(x) + half, f32(y) + half, f32(start[2] + BLOCK * first) + half)
            last = min(
                first + (spacing - i64(centre[2] - origin[2]) % spacing + 3) // BLOCK, layers
            )
            linearise(nodes, origin, spacing, centre, shift, maps)
            for camera in range(cameras):
                _add_along_line(coarse[camera], maps, 2 * camera, least[first:last])
            first = last

        for layer in range(layers):
            words[pillar, layer] = 0
            if least[layer] > budget:
                continue
            z = start[2] + BLOCK * layer
            linearise(
                nodes, origin, spacing, (f32(x) + half, f32(y) + half, f32(z) + half), shift, maps
            )
            spent[:] = 0
            left = np.int32(budget)
            for camera in range(cameras):
                a, b = 2 * camera, 2 * camera + 1
                wide = half * (abs(maps[1, a]) + abs(maps[2, a]) + abs(maps[3, a])) + f32(1)
                tall = half * (abs(maps[1, b]) + abs(maps[2, b]) + abs(maps[3, b])) + f32(1)
                if not (wide < maps[0, a] < width - wide and tall < maps[0, b] < height - tall):
                    left = np.int32(left - outside)
                elif _add_to_block(flat[camera], width, maps, a, places, spent) > left:
                    left = np.int32(-1)
                    break
            if left < 0:
                continue
            bits = np.uint64(0)
            for bit in range(_VOXELS):
                bits |= np.uint64(spent[bit] <= left) << np.uint64(bit)
            if x + BLOCK > stop[0] or y + BLOCK > stop[1] or z + BLOCK > stop[2]:
                bits &= _inside_bits(x, y, z, stop)
            words[pillar, layer] = bits
            while bits:
                bits &= bits - np.uint64(1)
                counts[pillar] += 1


@parallel_kernel
def _list_voxels(
    share: Share, words: Array, firsts: Array, start: Array, columns: int, voxels: Array
) -> None:
    for pillar in own_range(share, len(words)):
        n = firsts[pillar]
        for layer in range(words.shape[1]):
            waiting = words[pillar, layer]
            while waiting:
                bit = trailing_zeros(waiting)
                waiting &= waiting - np.uint64(1)
                voxels[n, 0] = start[0] + BLOCK * (pillar % columns) + (bit & 3)
                voxels[n, 1] = start[1] + BLOCK * (pillar // columns) + ((bit >> 2) & 3)
                voxels[n, 2] = start[2] + BLOCK * layer + (bit >> 4)
                n += 1
