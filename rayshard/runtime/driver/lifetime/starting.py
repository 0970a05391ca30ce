"""Calling `ray.init` quietly, and without its hold on the calling thread."""

import logging
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from itertools import count
from typing import Any

import ray

from rayshard.runtime.driver.lifetime.signals import keeping_sigterm_handler

log = logging.getLogger("rayshard")

_NOTICE_AFTER_S = 3


def start_ray(
    until: threading.Event, resume: Callable[[], None] | None = None, **options: Any
) -> None:
    """Start Ray on a thread that lasts `until` it has stopped.

    On Linux, Ray's processes are killed when the thread that started them ends. And on the main
    thread, Ray would replace the program's SIGTERM handler.

    A start cannot be cut short: Ray ends a program whose processes vanish under it. So Ctrl-C is
    passed on only when the start is over, and meanwhile `resume` wakes any process that is paused.
    """
    started: Future[object] = Future()

    def keep() -> None:
        try:
            started.set_result(
                ray.init(log_to_driver=False, logging_level=logging.ERROR, **options)
            )
        except Exception as error:
            started.set_exception(error)
        until.wait()

    with keeping_sigterm_handler(), warnings.catch_warnings(action="ignore"):
        threading.Thread(target=keep, name="rayshard-ray", daemon=True).start()
        try:
            started.result()
        finally:
            for seconds in count():
                if wait([started], timeout=1).done:
                    break
                if resume:
                    resume()
                if seconds == _NOTICE_AFTER_S:
                    log.warning(
                        "Ray is still starting, and will be stopped once it is up. Another Ctrl-C "
                        "stops it now, but Ray may then end this program."
                    )
