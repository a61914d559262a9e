"""Standard output and error that never end a command."""

import io
import sys
from typing import Any, TextIO


class _ForgivingFile(io.FileIO):
    """Drops what is written once its reader has gone, as after `| head -1`, so that the work is still finished."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def _forgiving(stream: TextIO) -> TextIO:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    # A character that the encoding lacks is shown as its code, such as \u4ef7.
    stream.reconfigure(errors="backslashreplace")
    if stream.isatty():
        return stream
    try:
        raw = _ForgivingFile(stream.fileno(), "w", closefd=False)
    except OSError:  # it is no real file
        return stream
    return io.TextIOWrapper(io.BufferedWriter(raw), stream.encoding, stream.errors, line_buffering=True)


def make_output_forgiving() -> None:
    """Keep a closed pipe, or an encoding that lacks a character, from raising an error in this process."""
    sys.stdout = _forgiving(sys.stdout)
    sys.stderr = _forgiving(sys.stderr)
