"""Calling `ray.init` quietly, and without its hold on the calling thread."""

import logging
import threading
import warnings
from concurrent.futures import Future, wait
from typing import Any

import ray

from rayshard.runtime.driver.lifetime.signals import keeping_sigterm_handler

_START_GRACE_S = 15.0


def start_ray(until: threading.Event, **options: Any) -> None:
    """Start Ray on a thread that lasts `until` it has stopped.

    On Linux, Ray's processes are killed when the thread that started them ends. And on the main
    thread, Ray would replace the program's SIGTERM handler.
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
            # After Ctrl-C too, since stopping a half-started Ray can crash the program.
            wait([started], timeout=_START_GRACE_S)
