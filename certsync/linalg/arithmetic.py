"""Three arithmetics behind one set of operations, chosen in a kernel by the operands' type.

A float64 is itself. A complex128 holds a *double-double*, the unevaluated sum of its two parts,
good to about 31 digits. An int64 is a residue modulo PRIME, whose arithmetic is exact.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from certsync.linalg._jit import kernel

# Large enough that a chance zero is negligible, small enough that 2^18 residues sum in an int64.
PRIME = 2**45 - 55


@kernel
def add_product(c: Any, a: Any, b: Any) -> Any:
    """c + a b."""
    if isinstance(a, float):
        return c + a * b
    elif isinstance(a, complex):
        high = _fma(a.real, b.real, 0.0)  # a plain product could be fused into the sum below
        low = _fma(a.real, b.real, -high) + (a.real * b.imag + a.imag * b.real)
        total = _two_sum(c.real, high)
        return _two_sum(total.real, total.imag + (c.imag + low))
    else:
        # The quotient is right to within one, so the remainder survives wrapping at 2^64.
        quotient = np.uint64(np.int64(float(a) * float(b) * (1 / PRIME)))
        rest = np.int64(np.uint64(a) * np.uint64(b) - quotient * np.uint64(PRIME))
        return (c + rest) % PRIME


@kernel
def product(a: Any, b: Any) -> Any:
    return add_product(a - a, a, b)


@kernel
def reciprocal(a: Any) -> Any:
    """1 / a, and 0 for 0: a variable without a pivot then drops out."""
    if a == 0:
        return a
    if isinstance(a, float):
        return 1 / a
    elif isinstance(a, complex):
        guess = complex(1 / a.real, 0.0)
        return add_product(guess, guess, add_product(1 + 0j, -a, guess))
    else:
        result, power, exponent = 1, a, PRIME - 2  # Fermat's little theorem
        while exponent:
            if exponent & 1:
                result = product(result, power)
            power, exponent = product(power, power), exponent >> 1
        return result


@kernel
def _two_sum(a: float, b: float) -> complex:
    total = a + b
    share = total - a
    return complex(total, (a - (total - share)) + (b - share))


@intrinsic
def _fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, a, a), lambda context, builder, signature, arguments: builder.fma(*arguments)
