"""Live receptive-field mapping.

Only the names in `__all__` are public. docs/python.md describes them.
"""

from typing import TYPE_CHECKING, Any

from rigtool.core.errors import RigtoolError
from rigtool.core.version import __version__ as __version__

__all__ = [
    "FieldMapper",
    "Fields",
    "Fit",
    "Recording",
    "RigtoolError",
    "create_session",
    "fit_session",
    "open_session",
]

if TYPE_CHECKING:
    from rigtool.api import (
        FieldMapper,
        Fields,
        Fit,
        Recording,
        create_session,
        fit_session,
        open_session,
    )


def __getattr__(name: str) -> Any:
    """Load the numerics on first use, so that `rigtool --help` does not wait for them."""
    if name not in __all__:
        raise AttributeError(f"module 'rigtool' has no attribute {name!r}")
    from rigtool import api

    return getattr(api, name)
