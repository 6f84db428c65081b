"""R's serialisation, written byte by byte: no library writes a broken encoding, a name twice or a promise."""

import struct

NIL = struct.pack(">i", 254)
UNBOUND = struct.pack(">i", 252)  # the value of a promise that was never forced, as a fitted glm has
RAW = struct.pack(">ii", 24, 2) + b"ab"


def _char(text, latin1=False):
    return struct.pack(">ii", 9 | latin1 << 14, len(text)) + text


def strings(cells, latin1=False):
    return struct.pack(">ii", 16, len(cells)) + b"".join(_char(cell, latin1) for cell in cells)


def numbers(cells):
    return struct.pack(f">ii{len(cells)}d", 14, len(cells), *cells)


def _pairs(pairs):
    return b"".join(struct.pack(">ii", 2 | 1 << 10, 1) + _char(k.encode()) + v for k, v in pairs) + NIL


def difftime(cells, units):
    attributes = _pairs([("class", strings([b"difftime"])), ("units", strings([units.encode()]))])
    return struct.pack(f">ii{len(cells)}d", 14 | 1 << 8 | 1 << 9, len(cells), *cells) + attributes


def named_list(members, *attributes):
    names = strings([name.encode() for name, _ in members])
    values = b"".join(value for _, value in members)
    return struct.pack(">ii", 19 | 1 << 9, len(members)) + values + _pairs([("names", names), *attributes])


def frame(columns):
    return named_list(columns, ("class", strings([b"data.frame"])))


def rds(value):
    return b"X\n" + struct.pack(">iii", 2, 0x040202, 0x020300) + value


def workspace(objects):
    return b"RDX2\n" + rds(_pairs(objects))
