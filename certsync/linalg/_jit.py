"""The one place that configures numba."""

from collections.abc import Callable
from typing import Any

import numba

# The releases against whose internals `_load_without_compiler` is tested. Others only start slower.
_QUICK_LOADING = {(0, 68)}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and cache on disk.

    Fused multiply-add is the only liberty taken with IEEE arithmetic: the rounding bounds allow
    for it, and the factorizations rely on infinities and NaN behaving.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # no writable cache directory
        return numba.njit(function, **options)
    if numba.version_info[:2] in _QUICK_LOADING and hasattr(compiled, "_cache"):
        _load_without_compiler(compiled._cache)
    return compiled


def _load_without_compiler(cache: Any) -> None:
    """Load cached machine code with numba's runtime alone.

    Numba would first import every implementation that its compiler knows, which takes longer than
    all else in a small estimate. On a cache miss the compiler still imports them itself.
    """
    from numba.core.runtime import rtsys

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load_overload
