"""Settings that suit a process of our own, and that the library must not impose on a user's."""

import gc
import logging
import os
import signal
import sys

from nestmix.execution import allocator


def before_imports() -> None:
    # Tasks hold BLAS to one thread anyway, and its idle threads would spin beside ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator and NumPy's would each keep freed memory that the other cannot use.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    allocator.reuse_freed_memory()
    allocator.share_one_heap()
    # A lost scheduler is reported once and in plain words, without the client's tracebacks.
    logging.getLogger("distributed.client").disabled = True
    # Imports, and the records of a batch, make many objects and no garbage.
    gc.set_threshold(1_000_000, 20, 100)


def stop_on_signals() -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        # `nohup` asks for a hang-up to be ignored.
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _stop)


def _stop(number: int, frame: object) -> None:
    """Leaving by an exception lets scratch folders and workers be cleaned up."""
    # Dask, Tornado and asyncio would each log the tasks that are cut off.
    logging.disable(logging.CRITICAL)
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


class _NoPandas:
    def find_spec(self, name: str, *where: object, **more: object) -> None:
        if name == "pandas":
            raise ImportError(name)


def keep_pandas_unloaded() -> None:
    """Keep Arrow from importing pandas just to ask whether an argument is a pandas object, which takes 0.3 s.

    Told once that there is no pandas, it stops asking, and still imports it when a conversion needs it.
    """
    if "pandas" in sys.modules:
        return
    import pyarrow as pa

    hidden = _NoPandas()
    sys.meta_path.insert(0, hidden)
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(hidden)


def before_exit() -> None:
    """Skip the interpreter's last garbage collection, which would walk every object of every library."""
    gc.freeze()
