"""The cost volume: (view, row, column, plane, offset)."""

import numpy as np

from gpu_stereo.backends.search import (
    CHUNK,
    MAX_COST,
    NO_DESCRIPTOR,
    NO_SITE,
    PAD,
    UNKNOWN_COST,
    ZERO_CHUNK,
    Window,
)


def window_offsets(sites: np.ndarray, window: Window) -> np.ndarray:
    """The offset of each cell of each site's window, along a new last axis."""
    starts = np.stack([sites & 0xFFF, sites >> 12 & 0xFFF], axis=-1).astype(np.int16)
    runs = (starts[..., None] - ZERO_CHUNK) * CHUNK + np.arange(window.width // 2, dtype=np.int16)
    return runs.reshape(*sites.shape, window.width)


def costs(descriptors: np.ndarray, sites: np.ndarray, window: Window, gain: int) -> np.ndarray:
    _, height, width = sites.shape
    volume = np.zeros((*sites.shape, window.planes, window.width), np.uint8)
    words = np.ascontiguousarray(np.moveaxis(descriptors, 1, -1))
    for view, y in np.ndindex(2, height):
        columns = np.arange(width)[:, None] + window_offsets(sites[view, y], window)
        own = words[view, y, PAD:-PAD, None]
        for plane in range(window.planes):
            row = min(max(y + plane - window.vertical, 0), height - 1)
            other = words[1 - view, row, columns.clip(-1, width) + PAD]
            if gain:
                dot = (own.view(np.int8).astype(np.int32) * other.view(np.int8)).sum(axis=-1)
                cost = (127 * 127 - dot) * gain >> 14
            else:
                cost = np.bitwise_count(own ^ other).sum(axis=-1, dtype=np.int32)
            unknown = other[..., 0] & NO_DESCRIPTOR
            volume[view, y, :, plane] = np.where(unknown, UNKNOWN_COST, cost.clip(0, MAX_COST))
    volume[sites == NO_SITE] = 0
    return volume
