"""The one place that configures numba.

Numba has no public way to check its cache files or to load them quickly. `_harden_cache` and
`_load_without_compiler` hold all that we use of its private names, and a release that changes
those still runs, though without a cache: numba's own could hold the code of an older source.
"""

import hashlib
import io
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from certsync.linalg._stamp import stamp

# The releases against whose internals `_load_without_compiler` is tested. Others only start slower.
_QUICK_LOADING = {(0, 68)}
_SEAL_BYTES = hashlib.sha256().digest_size


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and cache on disk.

    Fused multiply-add is the only liberty taken with IEEE arithmetic: the rounding bounds allow
    for it, and the factorizations rely on infinities and NaN behaving.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
    try:
        compiled = numba.njit(function, cache=True, **options)
        if numba.version_info[:2] in _QUICK_LOADING:
            _load_without_compiler(compiled)
        _harden_cache(compiled)
    except (RuntimeError, AttributeError, ImportError):  # no writable directory, or other internals
        compiled = numba.njit(function, **options)
    _notice.kernels.add(compiled)
    return compiled


class _Notice(event.Listener):
    """Logs the first compilation of a kernel. Numba sends no such event on a cache hit."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()
        self.given = False

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"] in self.kernels:
            self.given = True
            logging.getLogger("certsync").info(
                "Compiling numerical routines on their first use; this can take half a minute."
            )

    def on_end(self, compilation: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


def _harden_cache(compiled: Any) -> None:
    """Treat a cache file as absent unless it is whole and current, so that it is written again.

    Catching errors would not do: garbled machine code unpickles well, and then crashes or computes
    something else. So each file ends in a digest of its content and of the kernel's stamp, where
    pickle does not look.
    """
    files, load_overload = compiled._cache._cache_file, compiled._cache.load_overload
    write, load_index, load_data = files._open_for_write, files._load_index, files._load_data
    index_path, data_path = files._index_path, files._data_path

    @cache
    def origin() -> bytes:
        return numba.__version__.encode() + stamp(compiled)

    def seal(content: bytes) -> bytes:
        return hashlib.sha256(origin() + content).digest()

    def whole(path: str) -> bool:
        try:
            content = Path(path).read_bytes()
        except OSError:
            return False
        return content[-_SEAL_BYTES:] == seal(content[:-_SEAL_BYTES])

    @contextmanager
    def write_sealed(path: str) -> Iterator[io.BytesIO]:
        buffer = io.BytesIO()
        yield buffer
        with suppress(OSError), write(path) as file:  # a full disk costs only the cache
            file.write(buffer.getvalue() + seal(buffer.getvalue()))

    def load_matching(types: Any, context: Any) -> Any:
        # Processes that compile at the same time can give one file to code for different types.
        loaded = load_overload(types, context)
        return loaded if loaded is not None and loaded.signature.args == types else None

    files._source_stamp = None  # the seal replaces this, which covers the kernel's own file alone
    files._open_for_write = write_sealed
    files._load_index = lambda: load_index() if whole(index_path) else {}
    files._load_data = lambda name: load_data(name) if whole(data_path(name)) else None
    compiled._cache.load_overload = load_matching


def _load_without_compiler(compiled: Any) -> None:
    """Load cached machine code with numba's runtime alone.

    Numba would first import every implementation that its compiler knows, which takes longer than
    all else in a small estimate. On a cache miss the compiler still imports them itself.
    """
    from numba.core.runtime import rtsys

    guard, load = compiled._cache._guard_against_spurious_io_errors, compiled._cache._load_overload

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with guard():
            return load(signature, context)

    compiled._cache.load_overload = load_overload
