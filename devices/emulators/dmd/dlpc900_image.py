"""The DLPC900's error codes, and its reading of a compressed image. Both follow TI's programmer's guide."""

UNKNOWN = 3
WRONG_MODE = 5
BAD_PARAMETER = 6
ABSENT = 7
BAD_COMPRESSION = 9
BAD_BIT = 10
BAD_DELAY = 13
BAD_EXPOSURE = 14
BAD_NUMBER = 15
BAD_DEFINITION = 16
BAD_ADDRESS = 17

SIGNATURE = b"Spld"
HEADER_BYTES = 48
ENHANCED_RLE = 2
PIXEL_BYTES = 3


class RefusedError(Exception):
    """Carries the controller's error code."""


def need(condition: object, code: int) -> None:
    if not condition:
        raise RefusedError(code)


def number(data: bytes, signed: bool = False) -> int:
    return int.from_bytes(data, "little", signed=signed)


def decode(image: bytes) -> list[bytes]:
    """The rows of an enhanced-RLE image, three bytes to a pixel.

    The codes are `n pixel` (repeat it), `0 n pixels` (literal), `0 1 n` (copy from the row above),
    `0 0` (end of row) and `0 1 0` (end of image).
    """
    need(len(image) > HEADER_BYTES and image[:4] == SIGNATURE, BAD_PARAMETER)
    need(image[25] == ENHANCED_RLE, BAD_COMPRESSION)
    row_bytes = PIXEL_BYTES * number(image[4:6])
    height = number(image[6:8])
    rows = []
    row = b""
    at = HEADER_BYTES

    def count() -> int:
        """One byte below 128. Otherwise two: 128 + n mod 128, then n div 128."""
        nonlocal at
        low = image[at]
        at += 1
        if low < 128:
            return low
        high = image[at]
        at += 1
        return low - 128 + 128 * high

    try:
        while True:
            if repeats := count():
                row += image[at : at + PIXEL_BYTES] * repeats
                at += PIXEL_BYTES
            elif (literal := count()) > 1:
                row += image[at : at + PIXEL_BYTES * literal]
                at += PIXEL_BYTES * literal
            elif literal == 0:
                need(not row, BAD_PARAMETER)
            elif copied := count():
                end = len(row) + PIXEL_BYTES * copied
                need(end <= row_bytes, BAD_PARAMETER)
                row += rows[-1][len(row) : end]
            else:
                break
            if len(row) >= row_bytes:
                need(len(row) == row_bytes and len(rows) < height, BAD_PARAMETER)
                rows.append(row)
                row = b""
    except IndexError:
        raise RefusedError(BAD_PARAMETER) from None
    need(len(rows) == height and not row, BAD_PARAMETER)
    return rows
