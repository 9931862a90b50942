"""Keep compiled functions on disk, so that no damage and no race costs more than a compile.

numba's own files have no checksum, and two processes that add to one index can leave it pointing
at each other's code. Here an entry is one file, which is named after its key and checks itself.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba

_MOST_BYTES = 100e6  # Room for a hundred entries of a megabyte.
_SEAL = hashlib.sha256().digest_size
_TOOLS = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
# An entry, or one that a killed process left half written.
_OURS = re.compile(r"mmlr_bayes-(?P<edition>[0-9a-f]{12})-[0-9a-f]{32}(\.[0-9a-f]{32})?\.bin")
# What earlier releases had numba write. The folder serves only one of our source folders.
_FORMER = re.compile(r"(?P<module>\w+)\.\w+_[0-9a-f]{12}-\d+\.py\d+\w*\.(nbi|\d+\.nbc)")


def attach(compiled: Any, function: Any, edition: str) -> None:
    """Give a compiled function its cache. `edition` is the sources' hash."""
    try:
        _ = compiled._cache  # noqa: SLF001  # If numba has renamed it, ours would be ignored.
        compiled._cache = _cache_class()(function, edition)  # noqa: SLF001
    except Exception as error:
        if "no locator available" not in str(error):  # That means that no folder is writable.
            _report(error)


def _report(error: Exception) -> None:
    message = (
        f"mmlr_bayes cannot use its disk cache with numba {numba.__version__} ({error!r}). Results "
        "are not affected, but every process compiles anew. Please report this."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=1)


@cache
def _cache_class() -> type:
    """Its base is private to numba, and so is imported where `attach` can catch a failure."""
    from numba.core.caching import FunctionCache

    class _Cache(FunctionCache):
        """A function's cache, in the folder that numba chooses."""

        def __init__(self, function: Any, edition: str) -> None:
            super().__init__(function)
            _ = vars(self)["_cache_file"]  # If numba has renamed it, ours would be ignored.
            self._cache_file = _Entries(Path(self.cache_path), function, edition)

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            """Compile whatever cannot be loaded. Damage is caught sooner, so the cause is numba."""
            try:
                return super().load_overload(sig, target_context)
            except Exception as error:
                _report(error)
                return None

        def save_overload(self, sig: Any, data: Any) -> None:
            """Go on without the cache if the disk is full or the folder has gone."""
            with suppress(OSError):
                super().save_overload(sig, data)

    return _Cache


class _Entries:
    """What numba's cache reads and writes through."""

    def __init__(self, folder: Path, function: Any, edition: str) -> None:
        from numba.core.serialize import dumps  # As with the base class, `attach` guards this.

        self._folder = folder
        self._edition = edition
        self._dumps = dumps
        self._source = Path(function.__code__.co_filename)
        self._name = function.__module__, function.__qualname__

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr((self._name, _TOOLS, key)).encode()).hexdigest()
        return self._folder / f"mmlr_bayes-{self._edition}-{digest[:32]}.bin"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        content = b""
        with suppress(OSError):
            content = path.read_bytes()
            os.utime(path)  # It has been used, and so is the last to go.
        seal = content[:_SEAL]
        body = content[_SEAL:]
        # Garbled machine code would unpickle, and then crash or give wrong numbers.
        if seal != _seal(path, body):
            return None
        stored_key, data = pickle.loads(body)
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        self._prune()
        path = self._path(key)
        body = self._dumps((key, data))
        temporary = path.with_suffix(f".{uuid.uuid4().hex}.bin")
        try:
            temporary.write_bytes(_seal(path, body) + body)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    def _prune(self) -> None:
        """Delete other editions, and then the entries that were used longest ago."""
        current = []
        for path in self._folder.iterdir():
            ours = _OURS.fullmatch(path.name)
            former = _FORMER.fullmatch(path.name)
            with suppress(OSError):  # Another process may be pruning too.
                if ours and ours["edition"] == self._edition:
                    status = path.stat()
                    current.append((status.st_mtime, status.st_size, path))
                elif ours or (former and self._source.with_stem(former["module"]).exists()):
                    path.unlink()
        total = 0
        for _, size, path in sorted(current, reverse=True):
            total += size
            if total > _MOST_BYTES:
                with suppress(OSError):
                    path.unlink()


def _seal(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()
