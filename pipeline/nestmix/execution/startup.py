"""Settings that suit a process of our own, and that the library must not impose on a user's."""

import gc
import logging
import os
import sys

from nestmix.execution import allocator


def before_imports() -> None:
    # Tasks hold BLAS to one thread anyway, and its idle threads would spin beside ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator and NumPy's would each keep freed memory that the other cannot use.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    allocator.reuse_freed_memory()
    allocator.use_huge_pages()
    # A lost scheduler is reported once and in plain words, without the client's tracebacks.
    logging.getLogger("distributed.client").disabled = True
    # Imports, and the records of a batch, make many objects and no garbage.
    gc.set_threshold(1_000_000, 20, 100)


class _NoPandas:
    def find_spec(self, name: str, *where: object, **more: object) -> None:
        if name == "pandas":
            raise ImportError(name)


def keep_pandas_unloaded() -> None:
    """Arrow imports pandas to ask whether an argument is a pandas object, which takes a third of a second.

    Told once that there is no pandas, it stops asking, and still imports it when a conversion needs it.
    """
    if "pandas" in sys.modules:
        return
    import pyarrow as pa

    sys.meta_path.insert(0, hidden := _NoPandas())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(hidden)


def before_exit() -> None:
    """The interpreter's last collection would walk every object of every library."""
    gc.freeze()
