"""The symmetric BLAS routines, callable from numba, which itself only wraps general products.

They read and write one triangle of a matrix, which halves the work and the memory traffic of an
RLS update and keeps P exactly symmetric. Linking by name, unlike ctypes, lets numba cache callers.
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


def _link(name: str, arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    binding.add_symbol(f"rigtool_{name}", address)
    return types.ExternalFunction(f"rigtool_{name}", types.void(*[types.voidptr] * arguments))


_dsymm = _link("dsymm", 12)
_dsyrk = _link("dsyrk", 10)
_dgemm = _link("dgemm", 13)


@njit(cache=True)
def times_symmetric(rows: Matrix, symmetric: Matrix) -> Matrix:
    """rows @ symmetric."""
    product = np.empty_like(rows)
    flag = np.array([_LEFT, _UPPER], np.uint8)
    size = np.array([rows.shape[1], rows.shape[0]], np.int32)
    scale = np.array([1.0, 0.0])
    _dsymm(
        flag.ctypes, flag[1:].ctypes, size.ctypes, size[1:].ctypes, scale.ctypes,
        symmetric.ctypes, size.ctypes, rows.ctypes, size.ctypes,
        scale[1:].ctypes, product.ctypes, size.ctypes,
    )  # fmt: skip
    return product


@njit(cache=True)
def add_gram(symmetric: Matrix, rows: Matrix, weight: float, keep: float) -> None:
    """symmetric = keep * symmetric + weight * rows.T @ rows, in place."""
    flag = np.array([_UPPER, _PLAIN], np.uint8)
    size = np.array([rows.shape[1], rows.shape[0]], np.int32)
    scale = np.array([weight, keep])
    _dsyrk(
        flag.ctypes, flag[1:].ctypes, size.ctypes, size[1:].ctypes, scale.ctypes,
        rows.ctypes, size.ctypes, scale[1:].ctypes, symmetric.ctypes, size.ctypes,
    )  # fmt: skip


@njit(cache=True)
def add_product(target: Matrix, left: Matrix, right: Matrix) -> None:
    """target += left.T @ right, in place."""
    if target.size == 0:
        return
    flag = np.array([_PLAIN, _TRANSPOSED], np.uint8)
    size = np.array([right.shape[1], left.shape[1], left.shape[0]], np.int32)
    one = np.ones(1)
    _dgemm(
        flag.ctypes, flag[1:].ctypes, size.ctypes, size[1:].ctypes, size[2:].ctypes, one.ctypes,
        right.ctypes, size.ctypes, left.ctypes, size[1:].ctypes,
        one.ctypes, target.ctypes, size.ctypes,
    )  # fmt: skip
