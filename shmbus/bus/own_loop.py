"""An event loop for an async handler that has no other."""

import errno
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from ..errors import LimitReached
from ..shm import files

GRACE = 1.0  # for a handler to finish in, once it has to

_DESCRIPTORS = 3


def run_on_own_loop(work: Coroutine[Any, Any, None]) -> None:
    """`asyncio.run`, which would wait for ever for a task whose next step an interrupt has made it forget."""
    try:
        files.check_descriptors(_DESCRIPTORS)  # a loop that fails half made complains when it is collected
        import asyncio

        runner = asyncio.Runner()
        loop = runner.get_loop()
    except BaseException as error:
        work.close()
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
            raise LimitReached(str(files.explain(error, 0))) from None
        raise
    try:
        runner.run(work)
    except BaseException:
        asyncio._set_running_loop(None)  # noqa: SLF001 - the interrupt may have come as it was to be unset
        loop.call_later(GRACE, loop.stop)
        with suppress(RuntimeError):
            runner.close()
        raise
    runner.close()
