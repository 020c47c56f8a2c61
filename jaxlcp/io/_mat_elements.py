"""The elements of a MAT-file of version 5 to 7, read in order and only as far as needed."""

import struct
import zlib
from typing import BinaryIO, NamedTuple

from ._files import FileError

MATRIX, _COMPRESSED = 14, 15
_CHUNK = 2**20
_MAX_HEADER = 2**24  # Bytes of one list of dimensions or of field names.


class Tag(NamedTuple):
    """An element's type and its size in bytes. Up to four bytes of data are `packed` in the tag."""

    kind: int
    size: int
    packed: bytes | None


class Stream:
    """One top-level variable, inflated on the way if it is compressed.

    `position` counts from the tag of its array, and `end` is where the next variable starts.
    """

    def __init__(self, file: BinaryIO, start: int, order: str) -> None:
        self.file = file
        self.order = order
        self.position = 0
        self.inflater = None
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", self.read(8))
        self.end = start + 8 + size
        self.position = 0
        if kind == _COMPRESSED:
            self.inflater = zlib.decompressobj()
        else:
            file.seek(start)

    def read(self, size: int) -> bytes:
        """In pieces, so that a false size allocates no more than the file holds."""
        pieces = []
        goal = self.position + size
        while self.position < goal:
            pieces.append(self._piece(goal))
        return b"".join(pieces)

    def skip_to(self, goal: int) -> None:
        if self.inflater is None and goal > self.position:
            self.file.seek(goal - self.position, 1)
            self.position = goal
        while self.position < goal:
            self._piece(goal)

    def tag(self) -> Tag:
        raw = self.read(8)
        kind, size = struct.unpack(f"{self.order}II", raw)
        small = kind >> 16
        return Tag(kind & 0xFFFF, small, raw[4 : 4 + small]) if small else Tag(kind, size, None)

    def data(self) -> bytes:
        """That of the next element, which is part of an array's header."""
        _, size, packed = self.tag()
        if size > _MAX_HEADER:
            raise FileError(f"a header claims {size:,} bytes, beyond the limit of {_MAX_HEADER:,}")
        return self.read(size + -size % 8)[:size] if packed is None else packed

    def integers(self) -> tuple[int, ...]:
        data = self.data()
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)

    def verify(self, end: int) -> None:
        """Inflate to the variable's end, where the checksum is, unless the writer left it out."""
        while self.inflater is not None and not self.inflater.eof and (source := self._source()):
            self.position += len(self.inflater.decompress(source, _CHUNK))
            if self.position > end:
                raise FileError("has a damaged variable, which is longer than it claims")

    def _piece(self, goal: int) -> bytes:
        most = min(goal - self.position, _CHUNK)
        if self.inflater is None:
            piece = source = self.file.read(most)
        else:
            source = b"" if self.inflater.eof else self._source()
            piece = self.inflater.decompress(source, most)
        if not (piece or source):
            raise FileError("ends in the middle of a variable")
        self.position += len(piece)
        return piece

    def _source(self) -> bytes:
        assert self.inflater is not None
        # Small reads, since each call of the inflater copies what it has left over.
        return self.inflater.unconsumed_tail or self.file.read(
            min(self.end - self.file.tell(), 2**16)
        )


def element(order: str, kind: int, data: bytes) -> bytes:
    return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)
