"""The numbers, text and structs in a .mat file of MATLAB 5 to 7.

scipy.io.loadmat is not used: one damaged byte can crash the interpreter inside it, and it unpacks
without limit.
"""

import math
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from certsync._arrays import Array
from certsync.errors import InputError
from certsync.io import limits

# The types of data elements, and the classes of arrays
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_ARRAY, _COMPRESSED = 14, 15
_STRUCT, _TEXT, _NUMERIC = 2, 4, range(6, 16)
_COMPLEX = 0x800

Element = tuple[int, memoryview]


def read_variables(data: bytes, source: str) -> dict[str, Any]:
    """Structs become dicts; cells, objects, sparse arrays and inner structs become None."""
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    if order is None or data[124:126] not in (b"\0\1", b"\1\0"):
        cause = "only .mat files of MATLAB 5 to 7 are read: save the case with the option -v7"
        raise InputError(cause, source)
    try:
        return dict(_Reader(order, source).variables(memoryview(data)[128:]))
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError, zlib.error):
        raise InputError("the .mat file is damaged or cut short", source) from None


class _Reader:
    def __init__(self, order: str, source: str) -> None:
        self.order, self.source, self.room = order, source, limits.MAX_FILE_BYTES

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, body in self.elements(data):
            if kind == _COMPRESSED:
                ((kind, body),) = self.elements(self.unpack(body))
            yield self.array((kind, body), outer=True)

    def unpack(self, body: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        data = stream.decompress(body, self.room + 1)
        self.occupy(len(data))
        if not stream.eof:
            raise ValueError
        return memoryview(data)

    def occupy(self, size: int) -> None:
        self.room -= size
        if self.room < 0:
            cause = f"the file unpacks to more than the limit of {limits.MAX_FILE_BYTES >> 20} MiB"
            raise InputError(cause, self.source)

    def elements(self, data: memoryview) -> Iterator[Element]:
        position = 0
        while position < len(data):
            kind, size = np.frombuffer(data, self.order + "u4", 2, position).tolist()
            if kind >> 16:  # up to four bytes share the tag's eight
                kind, size, start, position = kind & 0xFFFF, kind >> 16, position + 4, position + 8
            else:
                start = position + 8
                position = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(position, len(data)):
                raise ValueError
            yield kind, data[start : start + size]

    def numbers(self, element: Element) -> Array:
        return np.frombuffer(element[1], self.order + _NUMBERS[element[0]])

    def array(self, element: Element, outer: bool) -> tuple[str, Any]:
        """An array's name and value."""
        if element[0] != _ARRAY:
            raise ValueError
        if not len(element[1]):
            return "", np.zeros((0, 0))
        parts = self.elements(element[1])
        flags, sizes, title = islice(parts, 3)
        bits, name = int(self.numbers(flags)[0]), _name(title[1])
        kind, shape = bits & 0xFF, self.numbers(sizes)[:32].tolist()
        if kind in _NUMERIC:
            real, *imaginary = map(self.numbers, islice(parts, 2 if bits & _COMPLEX else 1))
            self.occupy(8 * real.size - real.nbytes)  # whole numbers are stored narrower
            values = real + 1j * imaginary[0] if bits & _COMPLEX else real
            return name, values.reshape(shape, order="F")
        if kind == _TEXT:
            codes = [code for part in islice(parts, 1) for code in self.numbers(part)[:80].tolist()]
            return name, "".join(map(chr, codes))
        if kind == _STRUCT and outer and math.prod(shape) == 1:
            length, (_, names) = islice(parts, 2)
            width = int(self.numbers(length)[0])
            fields = (_name(names[k : k + width]) for k in range(0, len(names), max(width, 1)))
            pairs = zip(fields, parts, strict=True)
            return name, {field: self.array(part, outer=False)[1] for field, part in pairs}
        return name, None


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")
