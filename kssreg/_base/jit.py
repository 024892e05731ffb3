"""Decorators that compile a function with numba."""

from collections.abc import Callable
from typing import Any

import numba


def _is_known(option: str) -> bool:
    """These options are numba's own affair. Without them a kernel is slower, and still right."""
    if option not in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"):
        return True
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, option)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use. numba caches beside the source, or else in the user's cache.

    Without reference counts, which only a kernel that makes arrays needs, a call between
    kernels is several times faster and compilation is shorter.
    """
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    settings.update(no_cfunc_wrapper=True, **options)
    settings = {name: value for name, value in settings.items() if _is_known(name)}
    try:
        return numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**settings)(function)


def compiled_allocating(function: Callable[..., Any]) -> Any:
    """A kernel that makes arrays of its own."""
    return compiled(function, _nrt=True)


def compiled_inline(function: Callable[..., Any]) -> Any:
    """A kernel so short that a call to it would cost more than its work."""
    return compiled(function, forceinline=True, no_cpython_wrapper=True)


def compiled_vector(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that they can use vector instructions."""
    return compiled(function, fastmath={"reassoc", "contract"})
