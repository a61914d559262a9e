"""Opening a log file: its compression, its size and its text encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TextIO

from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_LOG_BYTES, MAX_LOG_ROWS

DAMAGED = (OSError, EOFError, zlib.error, lzma.LZMAError, UnicodeError)
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_HEAD_BYTES = 2**18
_PROBE_BYTES = 2**23


def check_size(size: float = 0, rows: float = 0) -> None:
    if size > MAX_LOG_BYTES or rows > MAX_LOG_ROWS:
        raise UsageError(
            f"The log is past the limit of {MAX_LOG_ROWS:,} rows or {MAX_LOG_BYTES // 2**30} GiB uncompressed; "
            "give a part or a random sample of it."
        )


class _Trickle(io.FileIO):
    """Hands out few bytes at a time, so that its position tells how many a decompressor has needed."""

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(min(size or 0, max(64, self.tell() // 32)))


class _Limited(io.RawIOBase):
    """A decompressed stream that stops at the limits, should the estimate from its start have been too low."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._size, self._rows = stream, 0, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        buffer[: len(data)] = data
        self._size, self._rows = self._size + len(data), self._rows + data.count(b"\n")
        check_size(self._size, self._rows - 1)
        return len(data)

    def close(self) -> None:
        self._stream.close()
        super().close()


class TextFile(NamedTuple):
    path: Path
    decompressor: Any
    encoding: str
    head: str

    def open_bytes(self) -> BinaryIO:
        if self.decompressor is None:
            return self.path.open("rb")
        return io.BufferedReader(_Limited(self.decompressor(self.path)), 2**20)

    def count_lines(self) -> int:
        """By line feeds, so it is only a check on a faster reading."""
        count, last = 0, b"\n"
        with self.open_bytes() as stream:
            while piece := stream.read(2**22):
                count, last = count + piece.count(b"\n"), piece
        return count + (not last.endswith(b"\n"))

    def open_text(self) -> TextIO:
        # Stray bytes in other columns do no harm, and in a wanted one they make the cell non-numeric.
        return io.TextIOWrapper(self.open_bytes(), self.encoding, errors="replace", newline="")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def inspect_text(path: Path, magic: bytes, encoding: str | None) -> TextFile:
    """Read the start of a text file, and refuse at once one that would be past the limits."""
    decompressor = next((opener for mark, opener in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
    with _Trickle(path) if decompressor else path.open("rb") as raw:
        start = (decompressor(raw) if decompressor else raw).read(_PROBE_BYTES)
        parts = path.stat().st_size / max(raw.tell(), 1)
    # Estimates get some room; the exact limits are checked as the file is read.
    room = 1.25
    check_size(
        len(start) * parts / (room if decompressor else 1),
        max(start.count(b"\n"), start.count(b"\r")) * parts / room,
    )
    encoding = encoding or _encoding(start)
    try:
        head = start[:_HEAD_BYTES].decode(encoding, errors="replace")
    except LookupError:
        raise UsageError(f"Unknown encoding {encoding!r}; give one that Python knows, such as cp1252.") from None
    if len(start) > _HEAD_BYTES:
        head = head[: max(head.rfind("\n"), head.rfind("\r")) + 1]
    if "\0" in head or (not head and start):
        raise UsageError(f"{path} is not a table of text. Give delimited text, Parquet, JSON Lines or xlsx.")
    return TextFile(path, decompressor, encoding, head)
