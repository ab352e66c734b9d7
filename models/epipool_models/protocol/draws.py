"""A posterior's draws of the curves, at one byte for each value."""

import struct
from collections.abc import Sequence

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

VERSION = 1

_MAGIC = b"EPD"
_HEADER = struct.Struct("<3sBII")


def encode(layout: Layout, draws: Floats, blocks: Sequence[str]) -> bytes:
    """Those blocks of `draws`. Each root is spread over its own range: an error near 0.01 SD."""
    parts = layout.split(layout.roots(draws))
    roots = np.hstack([parts[name] for name in blocks])
    lowest = roots.min(axis=0)
    spacing = (roots.max(axis=0) - lowest) / 255
    levels = np.rint((roots - lowest) / np.where(spacing > 0, spacing, 1)).astype(np.uint8)
    header = _HEADER.pack(_MAGIC, VERSION, *roots.shape)
    return b"".join([header, np.stack([lowest, spacing]).astype("<f8").tobytes(), levels.tobytes()])


def decode(layout: Layout, data: bytes, blocks: Sequence[str]) -> dict[str, Floats]:
    """The `(draws, values)` roots of each of those blocks. Raises ValueError for other data."""
    try:
        magic, version, draws, columns = _HEADER.unpack_from(data)
    except struct.error as error:
        raise ValueError(error) from None
    ends = np.cumsum([len(layout.blocks[name].basis) for name in blocks])
    if (magic, version, columns) != (_MAGIC, VERSION, ends[-1]):
        raise ValueError("the header is not that of these draws' format and layout")
    bounds = np.frombuffer(data, "<f8", 2 * columns, _HEADER.size)
    levels = np.frombuffer(data, np.uint8, offset=_HEADER.size + bounds.nbytes)
    lowest, spacing = bounds.reshape(2, columns)
    roots = lowest + spacing * levels.reshape(draws, columns)
    return dict(zip(blocks, np.split(roots, ends[:-1], axis=1), strict=True))
