"""An array as a picture."""

from io import BytesIO
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from .values import parts_of

Picture: TypeAlias = NDArray[Any]  # rows, columns, and 1 or 3 channels

_LONGEST_SIDE = 640
_LARGEST_LOSSLESS = 64 << 10
_CHANNELS = (1, 3, 4)


def picture_in(data: Any) -> Picture | None:
    """A small copy of the first 2-D or 3-D array. Of a stack that is not colours, that is the first plane."""
    array = next((part for _, part in parts_of(data) if _is_picture(part)), None)
    if array is None:
        return None
    if array.ndim == 2:
        array = array[..., None]
    elif array.shape[2] == 2:
        array = array[..., :1]
    elif array.shape[2] not in _CHANNELS:
        array = np.moveaxis(array if array.shape[0] == 3 else array[:1], 0, 2)
    steps = [-(-side // _LONGEST_SIDE) for side in array.shape[:2]]
    rows, columns = (max(steps) if min(array.shape[:2]) >= 100 else step for step in steps)  # a strip keeps its rows
    picture: Picture = array[::rows, ::columns, :3].copy()
    return picture


def _is_picture(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.ndim in (2, 3) and part.size > 0 and part.dtype.kind in "biuf"


def encode(picture: Picture) -> tuple[bytes, str]:
    """With its media type. All but bytes are stretched from their least value, black, to their greatest."""
    pixels = picture if picture.dtype == np.uint8 else _stretched(picture)
    kind, file = "png" if pixels.size <= _LARGEST_LOSSLESS else "jpeg", BytesIO()
    Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).save(file, kind, quality=85)
    return file.getvalue(), f"image/{kind}"


def _stretched(picture: Picture) -> Picture:
    with np.errstate(all="ignore"):
        halves = picture.astype(float) / 2  # so that no difference overflows
        finite = halves[np.isfinite(halves)]
        low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
        shares = (halves - low) / (high - low) if high > low else np.where(np.isnan(halves), 0, 0.5)
        stretched: Picture = (np.nan_to_num(shares).clip(0, 1) * 255).round().astype(np.uint8)
        return stretched
