"""BLAS routines for symmetric and in-place products, callable from numba.

numba itself wraps only general products. The symmetric routines read and write one triangle of a
matrix, which halves the work and the memory traffic of an RLS update and keeps P exactly symmetric.
They are linked by name because numba cannot cache a function that calls through ctypes.

All arrays are C-ordered float64, and a symmetric matrix lives in its lower triangle.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import njit, types
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

# BLAS reads a C-ordered array as its transpose, so our lower triangle is its upper one.
_UPPER, _LEFT, _PLAIN, _TRANSPOSED = (ord(letter) for letter in "ULNT")


def _link(name: str, argument_count: int) -> Any:
    """Make one of SciPy's BLAS routines callable from numba; every argument is a pointer."""
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    binding.add_symbol(f"rigtool_{name}", address)
    return types.ExternalFunction(f"rigtool_{name}", types.void(*[types.voidptr] * argument_count))


_dsymm = _link("dsymm", 12)
_dsyrk = _link("dsyrk", 10)
_dgemm = _link("dgemm", 13)


@njit(cache=True)
def times_symmetric(rows: Matrix, symmetric: Matrix) -> Matrix:
    """Return `rows @ symmetric`, from (n, size) and (size, size), as (n, size)."""
    product = np.empty_like(rows)
    flags = np.array([_LEFT, _UPPER], np.uint8)
    sizes = np.array([rows.shape[1], rows.shape[0]], np.int32)
    scales = np.array([1.0, 0.0])
    _dsymm(
        flags.ctypes, flags[1:].ctypes, sizes.ctypes, sizes[1:].ctypes, scales.ctypes,
        symmetric.ctypes, sizes.ctypes, rows.ctypes, sizes.ctypes,
        scales[1:].ctypes, product.ctypes, sizes.ctypes,
    )  # fmt: skip
    return product


@njit(cache=True)
def add_gram(symmetric: Matrix, rows: Matrix, weight: float, keep: float) -> None:
    """Set `symmetric = keep * symmetric + weight * rows.T @ rows`, in place.

    `symmetric` is (size, size), and `rows` is (n, size).
    """
    flags = np.array([_UPPER, _PLAIN], np.uint8)
    sizes = np.array([rows.shape[1], rows.shape[0]], np.int32)
    scales = np.array([weight, keep])
    _dsyrk(
        flags.ctypes, flags[1:].ctypes, sizes.ctypes, sizes[1:].ctypes, scales.ctypes,
        rows.ctypes, sizes.ctypes, scales[1:].ctypes, symmetric.ctypes, sizes.ctypes,
    )  # fmt: skip


@njit(cache=True)
def add_product(target: Matrix, left: Matrix, right: Matrix) -> None:
    """Add `left.T @ right`, from (n, rows) and (n, cols), to the (rows, cols) `target`."""
    if target.size == 0:
        return
    flags = np.array([_PLAIN, _TRANSPOSED], np.uint8)
    sizes = np.array([right.shape[1], left.shape[1], left.shape[0]], np.int32)
    one = np.ones(1)
    _dgemm(
        flags.ctypes, flags[1:].ctypes, sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes,
        one.ctypes, right.ctypes, sizes.ctypes, left.ctypes, sizes[1:].ctypes,
        one.ctypes, target.ctypes, sizes.ctypes,
    )  # fmt: skip
