"""Compiles kernels with Numba, and keeps them in a cache that an upgrade cannot outlive.

Numba stamps a cached function with its own file alone, and pip leaves cache files behind. A
corrected function or constant from another file would then never run. So the names of our cache
files hold a digest of the kernel's module and of every module of ours that it imports.
"""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"(?m)^(?:from|import) reserve_opt\.([\w.]+)(?: import (\([^)]*\)|.*))?")


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Decorate as `numba.njit` does. Where no cache can be written, each process compiles."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        dispatcher = njit(**options)(function)
        with contextlib.suppress(RuntimeError, OSError):  # Numba found no folder to write in.
            dispatcher._cache = _Cache(function)
        return dispatcher

    return compile_lazily


@functools.cache
def sources_of(module: Path) -> frozenset[Path]:
    """Return the module's file, and those of our modules that it imports, directly or not."""
    found = {module}
    waiting = [module]
    while waiting:
        new = _imports(waiting.pop()) - found
        found |= new
        waiting.extend(new)
    return frozenset(found)


@functools.cache
def _imports(module: Path) -> set[Path]:
    candidates = []
    for dotted, names in _IMPORT.findall(module.read_bytes()):
        stem = _PACKAGE.joinpath(*dotted.decode().split("."))
        candidates += [stem.with_suffix(".py"), stem / "__init__.py"]
        candidates += [stem / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
    return set(filter(Path.is_file, candidates))


@functools.cache
def _digest(module: Path) -> str:
    texts = sorted(path.read_bytes() for path in sources_of(module))
    return hashlib.sha256(b"\0".join(texts)).hexdigest()[:16]


class _CacheWithDigest(CompileResultCacheImpl):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.digest = _digest(Path(function.__code__.co_filename))
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        self.function_name = fullname
        return f"{super().get_filename_base(fullname, abiflags)}.{self.digest}"


class _Cache(FunctionCache):
    """Numba's cache, which here deletes stale files, and never fails since it only saves time."""

    _impl_class = _CacheWithDigest

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged file raises many kinds as it is unpickled.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)
            for path in Path(self.cache_path).glob(f"{self._impl.function_name}-*.nb[ic]"):
                if self._impl.digest not in path.name:
                    path.unlink()
