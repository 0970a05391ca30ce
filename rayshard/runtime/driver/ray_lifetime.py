"""Starting a private Ray, joining another, or borrowing the one that the program already has."""

import logging
import os
import secrets
import shutil
import signal
import site
import socket
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import psutil
import ray
from ray._private import ray_constants, services, utils, worker
from ray._private.node import Node
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from rayshard.errors import InputError, RunError

# Ray adds some 70 bytes to the directory, and a socket's path may have 107.
_LONGEST_DIRECTORY = 34
_START_GRACE_S = 15.0
_MARK = "RAYSHARD_PRIVATE_CLUSTER"
_PRIVATE_SETTINGS = {
    "RAY_AUTH_MODE": "token",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    # Idle actors would otherwise keep a small machine busy with reports that nobody reads.
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_metrics_collection": "0",
    # Pieces of shards pass through the object store, and must not pile up there.
    "RAY_free_objects_period_milliseconds": "0",
    # Ray would run actors at nice 15, behind everything else on the machine.
    "RAY_worker_niceness": "0",
    # Workers choose their own thread counts.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}

_lock = threading.Lock()
_users = 0
_cleanup = ExitStack()
_address: str | None = None


@contextmanager
def using_ray(address: str | None) -> Iterator[None]:
    """Have Ray running inside the block. The last block to end undoes what the first one did."""
    global _users, _address
    with _lock:
        if _users and address not in (None, "auto", _address):
            raise InputError(
                f"Cannot join {address}: this program already uses another Ray cluster. "
                "Close the open Cluster first."
            )
        if not _users and not ray.is_initialized():
            try:
                _cleanup.enter_context(_private() if address is None else _joined(address))
            finally:
                _address = address
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _cleanup.close()


@contextmanager
def _private() -> Iterator[None]:
    parent = tempfile.gettempdir()
    if len(os.fsencode(parent)) + len("/rs-12345678") > _LONGEST_DIRECTORY:
        parent = "/tmp"
    directory = Path(tempfile.mkdtemp(prefix="rs-", dir=parent))
    # With this file in its home, no part of Ray asks cloud metadata services where it is.
    (directory / "ray_bootstrap_config.yaml").write_text("{}\n")
    settings = _PRIVATE_SETTINGS | {
        "HOME": str(directory),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        _MARK: str(directory),
    }
    start = partial(
        ray.init,
        address="local",
        include_dashboard=False,
        num_gpus=0,
        log_to_driver=False,
        logging_level=logging.ERROR,
        _temp_dir=str(directory),
    )
    stopped = threading.Event()
    try:
        # Ray's processes inherit the environment as it is now; the caller's own is put back.
        with (
            patch.dict(os.environ, settings),
            # The dashboard, the autoscaler and the log reader would only take time and memory.
            patch.multiple(
                Node, start_api_server=_skip, start_monitor=_skip, start_log_monitor=_skip
            ),
            _starting(loopback=True),
        ):
            os.environ.pop("RAY_ADDRESS", None)
            AuthenticationTokenLoader.instance().reset_cache()
            try:
                _on_lasting_thread(start, stopped)
            except Exception as error:
                raise RunError(f"The local Ray cluster did not start: {error}") from error
        yield
    finally:
        with _uninterrupted():
            processes = _marked_processes(str(directory))
            for process in processes:
                with suppress(psutil.Error):
                    process.resume()
            ray.shutdown()
            _end(processes + _marked_processes(str(directory)))
            AuthenticationTokenLoader.instance().reset_cache()
            shutil.rmtree(directory, ignore_errors=True)
            stopped.set()


def _skip(*_: object, **__: object) -> None:
    """Stands in for a step of Ray's start."""


def _on_lasting_thread(start: Callable[[], object], until: threading.Event) -> None:
    """On Linux, Ray's processes are killed when the thread that started them ends."""
    started: Future[object] = Future()

    def keep() -> None:
        try:
            started.set_result(start())
        except Exception as error:
            started.set_exception(error)
        until.wait()

    threading.Thread(target=keep, name="rayshard-ray", daemon=True).start()
    try:
        started.result()
    finally:
        # After Ctrl-C too, since stopping a half-started Ray can crash the program.
        wait([started], timeout=_START_GRACE_S)


@contextmanager
def _joined(address: str) -> Iterator[None]:
    target = _find(address)
    host = target.rpartition(":")[0]
    try:
        with _starting(loopback=host == "localhost" or host.startswith("127.")):
            ray.init(address=target, log_to_driver=False, logging_level=logging.ERROR)
    except Exception as error:
        ray.shutdown()
        raise RunError(
            f"Could not join the Ray cluster at {target}. Run this on one of its nodes, with the "
            "same Ray and Python, and with its token in RAY_AUTH_TOKEN or ~/.ray/auth_token. "
            f"Ray said: {str(error).strip().splitlines()[0]}"
        ) from error
    try:
        yield
    finally:
        ray.shutdown()


def _find(address: str) -> str:
    """The host:port that `address` means, once something answers there. Ray retries for minutes."""
    try:
        target = (
            services.get_ray_address_from_environment(address, None)
            if address == "auto"
            else address
        )
    except ConnectionError:
        raise RunError(
            "Found no running Ray cluster on this machine. Start one with `ray start --head`, or "
            "leave the address out to use a private cluster."
        ) from None
    host, _, port = str(target).rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(
            f"The address must be `auto` or the head's HOST:PORT, not {target!r}. Ray Client "
            "addresses are not supported: run on a node of the cluster."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except OSError as error:
        raise RunError(
            f"No Ray cluster answers at {target} ({error.strerror or error}). Check the address, "
            "and that the head is running."
        ) from None
    return str(target)


@contextmanager
def _starting(loopback: bool) -> Iterator[None]:
    """Override what Ray read at import, and keep the caller's signal handler."""
    with ExitStack() as stack:
        stack.enter_context(patch.object(utils, "set_sigterm_handler", _skip))
        stack.enter_context(patch.object(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        # Ray would print its warnings and each actor's death; we report what matters ourselves.
        stack.enter_context(patch.object(worker, "listen_error_messages", _skip))
        if loopback:
            # Otherwise Ray finds its own address by a UDP connect to a public resolver.
            stack.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
        yield


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore a second Ctrl-C, which would leave the cluster half stopped."""
    handler = signal.getsignal(signal.SIGINT)
    with ExitStack() as stack:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            stack.callback(signal.signal, signal.SIGINT, handler)
        yield


def _marked_processes(mark: str) -> list[psutil.Process]:
    """The private cluster's processes: our children that carry its mark, and theirs."""
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if child.environ().get(_MARK) == mark:
                found += [child, *child.children(recursive=True)]
    return found


def _end(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    # An orphan stays a zombie until init reaps it, which is not worth waiting for.
    for _ in range(250):
        processes = psutil.wait_procs(processes, timeout=0.02)[1]
        with suppress(psutil.NoSuchProcess):
            if all(process.status() == psutil.STATUS_ZOMBIE for process in processes):
                return
