"""The one place that configures numba."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and cache on disk.

    Fused multiply-add is the only liberty taken with IEEE arithmetic: the rounding bounds allow
    for it, and the factorizations rely on infinities and NaN behaving.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no writable cache directory
        return numba.njit(function, **options)
