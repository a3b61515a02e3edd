"""Machine code on disk, in the folder that Numba chooses. A failure here costs a compilation, and stops nothing."""

import contextlib
import hashlib
import logging
import multiprocessing
import pickle
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from desalloc_gym.jit.cache_key import cache_key
from desalloc_gym.util.files import atomic_write

COMPILING = "desalloc-gym is compiling for this machine. It takes some seconds, and later runs reuse the result."


class DiskCache(NullCache):
    """One file for each key, so processes share no index. It begins with a checksum: LLVM aborts on damaged code."""

    announced = warned = False

    def __init__(self, dispatcher: Any, pipeline: type) -> None:
        self._dispatcher, self._pipeline = dispatcher, pipeline

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # all that stored code needs; the rest of `context.refresh()` is slow to import
        with contextlib.suppress(Exception):
            serialiser, path = self._locate(signature, context.codegen())
            stored = path.read_bytes()
            if stored[:32] == _checksum(path, stored[32:]):
                return serialiser.rebuild(context, pickle.loads(stored[32:]))
        if not DiskCache.announced and multiprocessing.parent_process() is None:  # one line, and none from workers
            DiskCache.announced = True
            logging.getLogger("desalloc_gym.compiling").warning(COMPILING)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            serialiser, path = self._locate(signature, result.codegen)
            if serialiser.check_cachable(result):
                code = dumps(serialiser.reduce(result))
                with atomic_write(path) as draft:
                    draft.write_bytes(_checksum(path, code) + code)
        except Exception as error:
            if not DiskCache.warned:
                DiskCache.warned = True
                advice = "Compiled code cannot be saved, so each run compiles it again. Set NUMBA_CACHE_DIR to a folder"
                logging.getLogger(__name__).warning("%s that can be written. The cause: %s", advice, error)

    def _locate(self, signature: Any, codegen: Any) -> tuple[Any, Path]:
        """Numba's serialiser, and the file. It raises if no folder can be written."""
        function = self._dispatcher.py_func
        serialiser = CompileResultCacheImpl(function)
        arguments = getattr(signature, "args", signature)  # whose types, unlike their names, show every field
        key = cache_key(self._dispatcher, str(signature), arguments, codegen.magic_tuple(), self._pipeline)
        return serialiser, Path(serialiser.locator.get_cache_path(), f"{function.__name__.strip('<>')}-{key[:24]}.nbc")


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()
