"""The measured light behind each tile, from a camera's picture of the plate."""

from pathlib import Path
from typing import Any

import numpy as np

from ...masks import InputError
from ...masks.arguments import checked_whole
from ...masks.errors import log
from ..experiments.experiment import load_experiment, stage_of
from ..images.export import check_output, save_image
from .arrangement import Arrangement, arrange, real_offsets
from .camera import Picture
from .layout import flipped, made_tiles, tile_corners
from .registration import Registered, grid_points, likeness, register, resampled, sharpened
from .search import best_match, levelled, match_all, pixels_to_a_cell

RIM = 2
"""Cells round each measured tile, for its blur and its offset."""
MAX_OVERSAMPLE = 16
"""A choice, far finer than a solve can use."""
_FEWEST_PIXELS = 2
"""Pixels to a cell. With fewer, a cell has no pixel to itself."""
_LEAST_LIKENESS = 0.7
"""Two tiles of a Golay pair can agree in half their cells and reach 0.5, so a tile must do clearly better."""
# The rest are choices.
_WEAKEST_MATCH = 0.3
"""A rough match under this is not worth a fit."""
_EDGE_SLACK = 0.25
"""The cells by which a tile may seem to overhang a picture that was cropped close to it."""
_MOST_SATURATED = 0.002
_MOST_UNKNOWN = 0.02
"""Shares of the tiles' pixels. They let a few hot or dead pixels pass."""
_MOST_OPAQUE = 0.02
"""The share of a clear cell's light that opaque parts may show without a notice."""
_MOST_BLUR = 0.1
"""In cells: the blur that passes without a notice."""
_NEAR_ONE = (0.5, 1.25)
"""A clear cell's light in this range is taken to be a transmission already."""
_CHECKED_POINTS = 4
"""Points along a cell at which the picture is checked for bad pixels."""


def _unfound(what: str, image: Path, why: str) -> InputError:
    return InputError(
        f"{what} cannot be found in {image}: {why}. The picture must show every tile of this experiment's "
        f"mask whole, bright on dark, with at least {_FEWEST_PIXELS} pixels to a cell."
    )


def _check_scale(matrix: np.ndarray, image: Path) -> None:
    scale = pixels_to_a_cell(matrix)
    if round(scale, 1) < _FEWEST_PIXELS:
        raise InputError(
            f"{image} has too few pixels to a cell: {scale:.2g}, where {_FEWEST_PIXELS} are needed. "
            "Magnify more, or bin less."
        )


def _locate(
    light: np.ndarray, tiles: np.ndarray, numbers: np.ndarray, image: Path
) -> tuple[list[Registered], np.ndarray]:
    """Each tile's place and likeness. `numbers` name the tiles in messages."""
    shape = tiles.shape[1:]
    if min(light.shape) < min(shape) or light.size < tiles.size:
        raise _unfound("the tiles", image, "it has fewer pixels than they have cells")
    level = levelled(light)
    first = best_match(level, tiles)
    if first.score < _WEAKEST_MATCH:
        raise _unfound("the tiles", image, "nothing in it is like them")
    probe = register(light, tiles[first.tile], first)
    if likeness(light, tiles[first.tile], probe) >= _LEAST_LIKENESS:
        _check_scale(probe.matrix, image)
    matches = {match.tile: match for match in match_all(level, tiles, probe.matrix)}
    found = []
    likenesses = []
    for index, (number, tile) in enumerate(zip(numbers, tiles, strict=True)):
        name = f"tile {number} of {numbers[-1]}"
        if index not in matches or matches[index].score < _WEAKEST_MATCH:
            raise _unfound(name, image, "nothing in it is like that tile")
        one = register(light, tile, matches[index])
        alike = likeness(light, tile, one)
        if alike < _LEAST_LIKENESS:
            raise _unfound(name, image, f"the best likeness is {alike:.2f}, under {_LEAST_LIKENESS}")
        reach = abs(one.matrix) @ (np.array(shape) / 2 - _EDGE_SLACK)
        if (one.centre < reach).any() or (one.centre + reach > light.shape).any():
            raise InputError(f"{name} is cut off by the edge of {image}. Take a picture that holds it whole.")
        found.append(one)
        likenesses.append(alike)
    return found, np.array(likenesses)


def _check_pixels(picture: Picture, arrangement: Arrangement, shape: tuple[int, ...]) -> None:
    """Say if pixels on the tiles are saturated or have no value."""
    points = grid_points(shape, _CHECKED_POINTS).reshape(-1, 2) @ arrangement.matrix.T
    places = (arrangement.centres[:, np.newaxis] + points).reshape(-1, 2).astype(int)
    pixels = tuple(np.clip(places, 0, np.subtract(picture.light.shape, 1)).T)
    unknown = picture.unknown[pixels].mean()
    if unknown > _MOST_UNKNOWN:
        raise InputError(
            f"{unknown:.0%} of the tiles' pixels are not finite, or are unlit in the flat. "
            "Take the picture and the flat with the beam over every tile."
        )
    if unknown:
        log.warning("%.2g%% of the tiles' pixels have no value, and take their neighbours'.", 100 * unknown)
    saturated = picture.saturated[pixels].mean()
    if saturated > _MOST_SATURATED:
        log.warning(
            "%.3g%% of the tiles' pixels are saturated in the picture or its flat, which hides the cells' "
            "real light. Take it again with a shorter exposure.",
            100 * saturated,
        )


def _light_unit(found: list[Registered], has_flat: bool, has_dark: bool) -> tuple[float, str]:
    """What the picture is divided by, and that in words."""
    clear = max(one.clear for one in found)
    opaque = np.mean([one.opaque for one in found]) / clear
    if opaque > _MOST_OPAQUE and not has_dark:
        log.warning(
            "Opaque parts show %.0f%% of a clear cell's light. If that is the camera's offset, give --dark.",
            100 * opaque,
        )
    is_near_one = _NEAR_ONE[0] <= clear <= _NEAR_ONE[1]
    if has_flat:
        if not is_near_one:
            log.warning("A clear cell has %.3g of the flat's light. Were they exposed alike?", clear)
        return 1.0, "the flat is 1"
    if is_near_one:
        return 1.0, f"with no flat, the picture's own values, in which a clear cell is up to {clear:.3g}"
    return clear, f"with no flat, a clear cell where the beam is brightest ({clear:.5g} in the picture) is 1"


def _cut_out(
    light: np.ndarray,
    arrangement: Arrangement,
    tile: int,
    offset: np.ndarray,
    shape: np.ndarray,
    oversample: int,
) -> np.ndarray:
    """A tile with its rim, lying `offset` cells from the middle."""
    matrix = arrangement.matrix
    middle = arrangement.centres[tile] - matrix @ offset
    with_rim = tuple(shape + 2 * RIM)
    values = resampled(light, middle, matrix, with_rim, oversample)
    # In a mosaic, the rim can reach another tile.
    points = grid_points(with_rim, oversample)
    own_distance = (abs(points - offset) - shape / 2).max(axis=-1)
    for centre in np.delete(arrangement.centres, tile, axis=0):
        distance = (abs(points - np.linalg.solve(matrix, centre - middle)) - shape / 2).max(axis=-1)
        values[distance < own_distance] = 0
    return values


def _pose(matrix: np.ndarray) -> tuple[bool, float]:
    """Whether the drawing is mirrored left to right in the picture, and then turned anticlockwise by what."""
    is_mirrored = bool(np.linalg.det(matrix) < 0)
    if is_mirrored:
        matrix = matrix * (1, -1)
    return is_mirrored, float(np.degrees(np.arctan2(matrix[1, 0] - matrix[0, 1], np.trace(matrix))))


def _places(
    numbers: np.ndarray, arrangement: Arrangement, offsets: np.ndarray, likenesses: np.ndarray
) -> list[dict[str, Any]]:
    """What is reported of each tile. A centre is given with the first pixel's at 0."""
    return [
        {
            "tile": int(number),
            "centre": (arrangement.centres[index] - 0.5).round(2).tolist(),
            "offset": offsets[index].round(3).tolist(),
            "likeness": round(float(likenesses[arrangement.order[index]]), 3),
        }
        for index, number in enumerate(numbers)
    ]


def find_tiles(
    experiment: Path | str,
    image: Path | str,
    out: Path | str,
    *,
    flat: Path | str | None = None,
    dark: Path | str | None = None,
    oversample: int = 4,
    sharpen: bool = False,
) -> dict[str, Any]:
    """Find an experiment's tiles in a picture of its plate, and save them for `reconstruct --measured`.

    The picture may have any scale, offset, turn and mirroring, and the tiles may lie anywhere in it. `flat`
    is the beam with no plate, and `dark` the camera with no beam. `out` is a .npy file that gets
    (tiles, rows, cols) in the order of the exposure axis, with `oversample` pixels to a cell and a rim of
    two cells. `sharpen` takes the blur that is found to be the camera's, and removes it.
    Returns the facts that `huffghost plate --image` prints.

        find_tiles("experiment.toml", "camera.tif", "tiles.npy", flat="flat.tif")["pixels_to_a_cell"]
    """
    image = Path(image)
    out = Path(out)
    check_output(out, (".npy",))
    if any(source and Path(source).resolve() == out.resolve() for source in (image, flat, dark)):
        raise InputError(f"{out} is one of the pictures, and is not overwritten. Choose another name.")
    oversample = checked_whole("--oversample", oversample, 1, MAX_OVERSAMPLE)
    loaded = load_experiment(experiment, calibrated=False)
    stage = stage_of(loaded)
    designs = made_tiles(loaded.scan, stage)
    # A bit plane can be opaque all over, and then there is nothing to find.
    lit = np.flatnonzero(designs.any(axis=(1, 2)))
    corners = None
    if stage and len(stage.tiles) >= len(designs):
        corners = tile_corners(stage, len(designs))[lit]
    picture = Picture.read(image, flat, dark)

    found, likenesses = _locate(picture.light, designs[lit], lit + 1, image)
    arrangement = arrange(designs[lit], found, corners)
    shape = np.array(designs.shape[1:])
    _check_scale(arrangement.matrix, image)
    _check_pixels(picture, arrangement, tuple(shape))
    offsets = real_offsets(arrangement, found, tuple(shape))
    unit, unit_words = _light_unit(found, flat is not None, dark is not None)
    tiles = np.zeros((len(designs), *(shape + 2 * RIM) * oversample))
    for index, offset in enumerate(offsets):
        tiles[lit[index]] = _cut_out(picture.light, arrangement, index, offset, shape, oversample) / unit
    blur = float(np.mean([one.blur for one in found]))
    if sharpen:
        tiles = sharpened(tiles, blur, oversample)
    save_image(out, flipped(tiles, stage), loaded.scan)

    if blur > _MOST_BLUR and not sharpen:
        log.warning(
            "The tiles are blurred by %.2f cell. If the camera did that and not the beam, the image will be "
            "wrong in its fine detail: give --sharpen, or focus better.",
            blur,
        )
    is_mirrored, turn = _pose(arrangement.matrix)
    name = f'"{out}"' if " " in str(out) else str(out)
    return {
        "pixels_to_a_cell": round(pixels_to_a_cell(arrangement.matrix), 4),
        "mirrored": is_mirrored,
        "turn": round(turn, 3),
        "blur": round(blur, 3),
        "tiles": _places(lit + 1, arrangement, offsets, likenesses),
        "light": unit_words,
        "shape": list(tiles.shape),
        "oversample": oversample,
        "use": f"huffghost reconstruct SCAN.h5 --out IMAGE.tif --measured {name} --oversample {oversample}",
    }
