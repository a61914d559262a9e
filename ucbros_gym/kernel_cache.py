"""Compiled kernels on disk, in the folders that numba would use.

numba's own cache notices edits to a kernel's own file alone, numbers its files through an index that has no lock, and
trusts what it reads. Here a file is named by the digest of all that went into it, appears whole or not at all, and
starts with a checksum. Whatever goes wrong with a file, the kernel is just compiled again.
"""

import hashlib
import os
import pickle
import sys
import time
import uuid
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps

from ucbros_gym.kernel_digest import Source, digest_of

_SUFFIX = ".ucbros-kernel"
# Enough hexadecimal digits that two kernels never share them, and few enough for a file name.
_DIGEST_LENGTH = 24
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# A file that has not been used for this long is deleted, when another is saved in its folder.
_KEPT_SECONDS = 30 * 24 * 3600


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name too, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    """What `_write` wrote, or None if the file is damaged."""
    stored = path.read_bytes()
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    with suppress(OSError):
        os.utime(path)  # marks it as used
    return content if checksum == _checksum(path, content) else None


def _write(path: Path, content: bytes) -> None:
    unfinished = path.with_name(f"{uuid.uuid4().hex}{_SUFFIX}")
    try:
        unfinished.write_bytes(_checksum(path, content) + content)
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


@cache  # once in a process is enough
def _delete_unused(folder: Path) -> None:
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _KEPT_SECONDS:
                path.unlink()


class KernelCache(NullCache):  # type: ignore[misc]
    """Stands in for the cache of one numba dispatcher, which calls it before and after it compiles a signature."""

    def __init__(self, function: Any, source: Source, options: dict[str, Any]) -> None:
        self._function = function
        self._name = function.__qualname__
        self._source = source
        self._options = tuple(sorted(options.items()))

    @cached_property
    def _numba(self) -> Any:
        """numba's means to find a folder and to serialise machine code, or None if no folder can be written."""
        try:
            return CompileResultCacheImpl(self._function)
        except (RuntimeError, OSError):
            return None

    def _digest(self, signature: Any, context: Any) -> str | None:
        versions = (sys.version, numba.__version__, np.__version__)
        processor = context.codegen().magic_tuple()
        checks_bounds = numba.config.BOUNDSCHECK
        digest = digest_of(self._source, self._name, self._options, signature, versions, processor, checks_bounds)
        return digest and digest[:_DIGEST_LENGTH]

    def _path(self, digest: str) -> Path:
        name = self._function.__name__.strip("<>")  # Windows forbids the brackets of "<lambda>"
        return Path(self._numba.locator.get_cache_path(), f"{name}-{digest}{_SUFFIX}")

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled code for these types of arguments, or None if it must be compiled."""
        context.refresh()
        digest = self._digest(signature, context)
        # Machine code is linked by its function's name, so different code must never be loaded under one name.
        self._function.__qualname__ = f"{self._name}_{digest}"
        if digest is None or self._numba is None:
            return None
        with suppress(Exception):  # unpickling can raise anything
            content = _read(self._path(digest))
            if content is not None:
                saved_signature, code = pickle.loads(content)
                # A class that cannot be imported is unpickled as a copy, which numba takes for another type.
                if saved_signature == signature:
                    return self._numba.rebuild(context, code)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep what has just been compiled, if that is possible."""
        digest = self._digest(signature, compiled.target_context)
        if digest is None or self._numba is None or not self._numba.check_cachable(compiled):
            return
        path = self._path(digest)
        with suppress(Exception):  # the disk is full, the folder is no longer writable, or a type cannot be pickled
            _delete_unused(path.parent)
            _write(path, dumps((signature, self._numba.reduce(compiled))))
