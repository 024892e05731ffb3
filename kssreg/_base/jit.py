"""Decorators that compile a function with numba. Such a function is called a *kernel*.

Every kernel releases the GIL, so that threads can run it side by side, and divides by zero as
NumPy does, without raising.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba

from kssreg._base.caller import warn

cache_failures: list[OSError] = []  # one for each kernel that could not be cached

# Options that numba does not document, and may remove. Without them a kernel is only slower.
_INTERNAL_OPTIONS = ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper")


def _is_known(option: str) -> bool:
    """Whether the installed numba accepts this option."""
    if option not in _INTERNAL_OPTIONS:
        return True
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, option)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a kernel that allocates no arrays, on first use. `options` go to `numba.njit`.

    Reference counting (`_nrt`) is off: only allocation needs it, and without it a call between
    kernels is several times faster and compilation is shorter. numba caches the machine code
    beside the source, or else in the user's cache.
    """
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    settings.update(no_cfunc_wrapper=True, **options)
    settings = {name: value for name, value in settings.items() if _is_known(name)}
    try:
        kernel = numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**settings)(function)
    cache = getattr(kernel, "_cache", None)  # none under NUMBA_DISABLE_JIT
    if cache is not None:
        cache.save_overload = partial(_save_if_possible, cache.save_overload, cache)
    return kernel


def _save_if_possible(save: Callable[..., None], cache: Any, *kernel_and_signature: Any) -> None:
    """Call numba's `save`. A cache that is full costs time in later runs, and stops no fit."""
    try:
        save(*kernel_and_signature)
    except OSError as error:
        # numba writes its index first, which may now point to the code of an older source.
        with suppress(OSError, AttributeError):
            os.unlink(cache._cache_file._index_path)  # noqa: SLF001
        cache_failures.append(OSError(error.errno, error.strerror, cache.cache_path))
        if len(cache_failures) == 1:
            warn(
                f"Compiled code cannot be kept in {cache.cache_path} ({error.strerror}), so the "
                "next run compiles it again. Make room there, or set NUMBA_CACHE_DIR."
            )


def compiled_allocating(function: Callable[..., Any]) -> Any:
    """Compile a kernel that allocates arrays, and so needs reference counting."""
    return compiled(function, _nrt=True)


def compiled_inline(function: Callable[..., Any]) -> Any:
    """Compile a kernel so short that it is inlined. Only other kernels can call it."""
    return compiled(function, forceinline=True, no_cpython_wrapper=True)


def compiled_vector(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be reordered, so that they can use vector instructions."""
    return compiled(function, fastmath={"reassoc", "contract"})
