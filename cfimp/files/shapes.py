"""What pandas' parser does not tell: whether each line is one whole row, and how the cells are written.

A cell's shape is its text with 1 for each digit, save a 0 that starts a run of digits: -20.75 has the shape
-11.11, and 007 has 011. A long column of numbers has few shapes, so the rules for numbers can see them all.
"""

import csv
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

BLOCK_BYTES = 2**19  # small enough for the processor's cache
COLUMN_BYTES = 2**11  # in a block at least, or a wide table would show its shapes again every few lines
MAX_SHAPE_BYTES = 40  # more than any program writes for a float
KEY_BYTES = 8

_TAB, _LF, _CR, _SPACE, _QUOTE, _ZERO, _ONE = b'\t\n\r "01'
_FIRST_BYTES = np.array([256**count - 1 for count in range(KEY_BYTES)], np.uint64)

Bytes = NDArray[np.uint8]
Places = NDArray[np.intp]


class Untidy(Exception):
    """The file has something that pandas' parser and the general way might read differently."""


def survey(
    data: bytes,
    start: int,
    end: int,
    separator: str,
    width: int,
    wanted: Sequence[int],
    codes: Sequence[str] = (),
) -> tuple[int, dict[int, set[str]], NDArray[np.unsignedinteger]]:
    """Return the count of lines from `start` to `end`, the shapes in the `wanted` columns, and the `codes`.

    Each line must have `width` fields. A column with a cell too long to be a number is left out. A field that
    is exactly one of the `codes` gives no shape. The array has its place among them, counted from 1, by
    column and then by line. It has no lines if there are no `codes`.
    """
    rows, columns = 0, np.array(wanted, np.intp)
    found: set[tuple[int, bytes]] = set()
    coded = [np.zeros((width, 0), np.uint8)]
    for block in _blocks(data, start, end, max(BLOCK_BYTES, width * COLUMN_BYTES)):
        starts, sizes = _fields(block, ord(separator), width)
        rows += starts.shape[1]
        longest = sizes.max(axis=1)
        if longest.max() >= csv.field_size_limit():
            raise Untidy
        columns, shaped = columns[longest[columns] <= MAX_SHAPE_BYTES], _shaped(block)
        if codes:
            coded.append(_which(codes, block, starts, sizes))
            shaped[starts[coded[-1] > 0]] = 0  # a byte that `_fields` allows in no cell
        text = shaped.tobytes() + bytes(MAX_SHAPE_BYTES + KEY_BYTES)  # with room to take a key from the last
        lengths = longest[columns] // KEY_BYTES  # so that long cells do not slow the short ones
        for alike in (columns[lengths == length] for length in np.unique(lengths)):
            found.update(_distinct(text, alike, starts[alike], sizes[alike]))
    shapes: dict[int, set[str]] = {column: set() for column in columns.tolist()}
    for column, field in found:
        if column in shapes and not field.startswith(b"\0"):
            shapes[column].add(field.decode().lstrip(" ").removeprefix('"').removesuffix('"'))
    return rows, shapes, np.hstack(coded)


def shape(cell: str) -> str:
    return _shaped(np.frombuffer(cell.encode(), np.uint8)).tobytes().decode()


def _blocks(data: bytes, start: int, end: int, size: int) -> Iterator[Bytes]:
    """Cut the lines from `start` to `end` into blocks that each end in a line feed."""
    while 0 < (stop := data.find(b"\n", start + size, end) + 1) < end:
        yield np.frombuffer(data, np.uint8, stop - start, start)
        start = stop
    yield np.frombuffer(data[start:end] + b"\n", np.uint8)


def _fields(block: Bytes, separator: int, width: int) -> tuple[Places, Places]:
    """Return the start and the size of each field, by column and then by line."""
    is_feed = block == _LF
    is_end = is_feed | (block == separator)
    if (is_quote := block == _QUOTE).any():
        _check_quotes(block, np.flatnonzero(is_quote), is_end)
        is_end &= ~np.logical_xor.accumulate(is_quote)
    ends, rows = np.flatnonzero(is_end), np.count_nonzero(is_feed)
    feeds = ends[width - 1 :: width]
    if len(ends) != rows * width or not is_feed[feeds].all():
        raise Untidy
    returns = block[feeds - 1] == _CR
    if np.count_nonzero(block < _SPACE) != rows + np.count_nonzero(returns) + np.count_nonzero(block == _TAB):
        raise Untidy
    stops = np.ascontiguousarray(ends.reshape(rows, width).T)
    starts = np.empty_like(stops)
    np.add(stops[:-1], 1, out=starts[1:])
    starts[0, 0], starts[0, 1:] = 0, feeds[:-1] + 1
    stops[-1] -= returns
    return starts, np.subtract(stops, starts, out=stops)


def _check_quotes(block: Bytes, quotes: Places, is_end: NDArray[np.bool_]) -> None:
    """Allow only marks that enclose a whole field, perhaps after a space, and doubled ones inside it."""
    if len(quotes) % 2:
        raise Untidy
    before, after = quotes[::2] - 1, quotes[1::2] + 1  # place -1 holds a line feed
    opens = is_end[before - (block[before] == _SPACE)] | (block[before] == _QUOTE)
    closes = is_end[after] | (block[after] == _QUOTE) | (block[after] == _CR)
    if not (opens & closes).all():
        raise Untidy


def _which(codes: Sequence[str], block: Bytes, starts: Places, sizes: Places) -> NDArray[np.unsignedinteger]:
    """Return each field's place among the `codes`, counted from 1, or else 0."""
    which = np.zeros(starts.size, np.min_scalar_type(len(codes)))
    for place, code in enumerate(map(str.encode, codes), start=1):
        fields = np.flatnonzero(sizes == len(code))
        for offset, byte in enumerate(code):
            fields = fields[block[starts.take(fields) + offset] == byte]
        which[fields] = place
    return which.reshape(starts.shape)


def _shaped(block: Bytes) -> Bytes:
    """Return the block with each cell as its shape."""
    digits = block - np.uint8(_ZERO)  # any other byte wraps round to 10 or more
    is_digit = digits < 10
    changes = is_digit & (digits != 0)
    changes[1:] |= is_digit[1:] & is_digit[:-1]
    return block - (block - np.uint8(_ONE)) * changes.view(np.uint8)


def _distinct(text: bytes, columns: Places, starts: Places, sizes: Places) -> Iterator[tuple[int, bytes]]:
    """Yield each distinct field of each column, with the column.

    Fields are told apart a few bytes at a time. A key holds those, and the code for all that came before.
    """
    windows = np.ndarray(len(text) - KEY_BYTES + 1, "<u8", text, strides=(1,))
    count, rows = starts.shape
    starts, sizes = starts.ravel(), sizes.ravel()
    codes, done, longest = np.arange(count).repeat(rows), 0, sizes.max()
    while done < longest:
        step = (8 * KEY_BYTES - count.bit_length()) // 8
        masks = _FIRST_BYTES[np.clip(np.arange(longest + 1) - done, 0, step)]
        keys = windows[done:][starts]
        keys &= masks.take(sizes)
        codes <<= 8 * step
        keys |= codes.view(np.uint64)
        codes, distinct = pd.factorize(keys, size_hint=8 * count)
        count, done = len(distinct), done + step
    examples = np.empty(count, np.intp)
    examples[codes] = np.arange(len(codes))
    places = zip(starts[examples].tolist(), sizes[examples].tolist(), strict=True)
    fields = [text[start : start + size] for start, size in places]
    return zip(columns[examples // rows].tolist(), fields, strict=True)
