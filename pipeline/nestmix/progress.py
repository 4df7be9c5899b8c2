"""Progress goes to the `nestmix` logger, at level INFO."""

import contextlib
import logging
import threading
from collections.abc import Iterator

_thread = threading.local()
logging.getLogger("nestmix").addFilter(lambda record: not getattr(_thread, "quiet", False))


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence this thread, whose lines would interleave with those of the fits beside it."""
    _thread.quiet = True
    try:
        yield
    finally:
        _thread.quiet = False
