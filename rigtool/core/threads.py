"""Limiting each process to one BLAS thread.

The display needs a free core, and results must not depend on the number of threads.
"""

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""Environment variables, which take effect only if they are set before NumPy is imported."""
