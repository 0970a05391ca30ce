"""Objects in S3 and Google Cloud Storage, read through fsspec with each machine's own credentials.

A provider's error may quote the request, so its text is never passed on: only its kind and code.
"""

import io
import logging
import posixpath
import socket
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import lru_cache, partial
from importlib import import_module
from typing import IO, Any, TypeVar

from rayshard.errors import InputError, RayshardError, RunError
from rayshard.formats.storage.location import Location, Version
from rayshard.formats.storage.per_process import PerProcess

T = TypeVar("T")

# The clients retry what they know to pass. These are on top, unless they took this long at it.
_ATTEMPTS, _RETRY_S, _FIRST_PAUSE_S = 4, 10.0, 0.25
_SILENCE_S = 30
_BLOCK_BYTES, _KEPT_BLOCKS = 4 << 20, 8
_LIBRARIES = {"s3": ("s3fs", "s3"), "gs": ("gcsfs", "gcs")}
_RIGHTS = {"s3": "s3:GetObject and s3:ListBucket", "gs": "the role Storage Object Viewer"}
# gcsfs logs each error that it raises, with the provider's text. It keeps doing so for others.
_REQUESTING = ContextVar("requesting", default=False)
logging.getLogger("gcsfs").addFilter(lambda _: not _REQUESTING.get())


class _MissingError(InputError):
    pass


class _RefusedError(InputError):
    pass


class InBucket(Location):
    """An object, or the objects under a prefix. Each read is checked against the listed version."""

    remote = True

    def __init__(self, url: str, client: PerProcess[Any] | None = None) -> None:
        super().__init__(url)
        self._scheme, _, self._path = url.partition("://")
        self._client = client or PerProcess(partial(_connect, self._scheme))
        self._kind: str | None = None

    @classmethod
    def find(cls, url: str) -> tuple["InBucket", str | None]:
        """What is at URL or URL:NAME, and the name. A key that has a colon of its own wins."""
        location, name = cls(url), None
        while True:
            try:
                location._look()
                return location, name
            # Without the right to list, a missing object is refused too.
            except (_MissingError, _RefusedError):
                if ":" not in location._path:
                    raise
            shorter = location.address.rpartition(":")[0]
            location = cls(shorter.rstrip("/"), location._client)
            name = url[len(shorter) + 1 :] or None

    def _look(self) -> str:
        if self._kind is None:
            # Asking about a bucket itself takes rights that a reader need not have.
            whole = "/" not in self._path
            self._kind = "directory" if whole else self._ask("", "info")["type"]
        return self._kind

    def _is(self, kind: str) -> bool:
        try:
            return self._look() == kind
        except _MissingError:
            return False

    def is_file(self) -> bool:
        return self._is("file")

    def is_folder(self) -> bool:
        return self._is("directory")

    def _list(self) -> dict[str, Version]:
        if self._look() == "file":
            return {"": self.version()}
        return {
            path[len(self._path) + 1 :]: _version(details)
            for path, details in self._ask("", "find", detail=True).items()
            # Consoles and Hadoop store an empty object for each folder.
            if details["type"] == "file" and not path.endswith(("/", "_$folder$"))
        }

    def at(self, name: str) -> "InBucket":
        bucket, _, key = self._path.partition("/")
        key = posixpath.normpath("/" + f"{key}/{name}".lstrip("/"))
        return InBucket(f"{self._scheme}://{bucket}{key}".rstrip("/"), self._client)

    def open(self, name: str = "", *, read_ahead: bool = True) -> IO[bytes]:
        return _Stream(partial(self.read, name), self.files[name].size, read_ahead)  # type: ignore[return-value]

    def read(self, name: str = "", start: int = 0, stop: int | None = None) -> bytes:
        size = self.files[name].size
        stop = size if stop is None else min(stop, size)
        if start >= stop:
            return b""

        def fetch(client: Any) -> bytes:
            data = client.cat_file(self.address_of(name), start=start, end=stop)
            if len(data) != stop - start:
                raise EOFError
            return data

        try:
            data = self._retried(name, fetch)
        except RunError:
            # A shorter object fails for its range, and the change is the better cause to name.
            self.check_unchanged(name)
            raise
        self.check_unchanged(name)
        return data

    def version(self, name: str = "") -> Version:
        return _version(self._ask(name, "info"))

    def same_here(self) -> bool:
        """Every machine sees the same bucket. One that may not read it says so when it reads."""
        return True

    def _ask(self, name: str, method: str, **options: Any) -> Any:
        url = self.address_of(name)
        return self._retried(name, lambda client: getattr(client, method)(url, **options))

    def _retried(self, name: str, request: Callable[[Any], T]) -> T:
        url, began, pause_s = self.address_of(name), time.monotonic(), _FIRST_PAUSE_S
        for attempt in range(1, _ATTEMPTS + 1):
            token = _REQUESTING.set(True)
            try:
                with self._client.use() as client:
                    return request(client)
            except RayshardError:
                raise
            except Exception as error:
                failure = _explain(error, url, self._scheme)
            finally:
                _REQUESTING.reset(token)
            late = time.monotonic() - began > _RETRY_S
            if isinstance(failure, InputError) or late or attempt == _ATTEMPTS:
                break
            time.sleep(pause_s)
            pause_s *= 2
        # Raised out here, so that no traceback shows the provider's own error as its context.
        raise failure


def _connect(scheme: str) -> AbstractContextManager[Any]:
    module, extra = _LIBRARIES[scheme]
    try:
        library = import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {scheme}:// needs {module}, which the machine {socket.gethostname()} lacks. "
            f"Install it on every machine with: pip install 'rayshard[{extra}]'"
        ) from error
    # A listing that is remembered would hide a change.
    fresh = {"skip_instance_cache": True, "use_listings_cache": False}
    if scheme == "s3":
        return nullcontext(library.S3FileSystem(**fresh))
    silence = import_module("aiohttp").ClientTimeout(sock_connect=_SILENCE_S, sock_read=_SILENCE_S)
    # The package's default class first asks for the bucket's layout, which a reader may not.
    return nullcontext(library.core.GCSFileSystem(requests_timeout=silence, **fresh))


def _version(details: dict[str, Any]) -> Version:
    tag = details.get("generation") or details.get("ETag") or ""
    return Version(int(details["size"]), str(tag).strip('"'))


def _explain(error: Exception, url: str, scheme: str) -> RayshardError:
    machine, kind = socket.gethostname(), type(error).__name__
    answer = getattr(error.__cause__, "response", None)
    code = answer.get("Error", {}).get("Code") if isinstance(answer, dict) else None
    code = code or getattr(error, "code", None)
    if isinstance(error, FileNotFoundError):
        return _MissingError(f"There is no object {url}. Check the bucket and the key.")
    if any(word in kind for word in ("Credential", "Token", "Profile", "Refresh")):
        return InputError(
            f"Cannot read {url}: the machine {machine} has no valid credentials ({kind}). Give "
            "every machine its own, by a role or its environment."
            + (" For a public bucket, set FSSPEC_S3_ANON=true." if scheme == "s3" else "")
        )
    if (
        isinstance(error, PermissionError)
        or str(error).startswith("Forbidden")
        or code in (401, "ExpiredToken", "InvalidToken")
    ):
        return _RefusedError(
            f"Access to {url} was refused for the machine {machine}. Check the name, and that "
            f"every machine has valid credentials with {_RIGHTS[scheme]} on the bucket."
        )
    return RunError(
        f"The machine {machine} could not read {url}, in several attempts "
        f"({kind}{f' {code}' if code else ''}). Check its network, region and endpoint."
    )


class _Stream(io.RawIOBase):
    """An object as a file. Libraries make many small reads, which a few large requests serve."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int, read_ahead: bool) -> None:
        self._fetch, self._size, self._position = fetch, size, 0
        self._read_ahead = read_ahead
        self._block = lru_cache(_KEPT_BLOCKS)(lambda left: fetch(left, left + _BLOCK_BYTES))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        stop = self._size if size is None or size < 0 else min(start + size, self._size)
        if start >= stop:
            return b""
        if self._read_ahead and stop - start < _BLOCK_BYTES:
            lefts = range(start - start % _BLOCK_BYTES, stop, _BLOCK_BYTES)
            data = b"".join(self._block(left)[max(0, start - left) : stop - left] for left in lefts)
        else:
            data = self._fetch(start, stop)
        self._position = stop
        return data

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)
