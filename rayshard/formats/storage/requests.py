"""Making a request of a bucket: with this process's client, again if it fails, and why it failed.

A provider's error may quote the request, so its text is never passed on: only its kind and code.
"""

import logging
import os
import random
import socket
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

from rayshard.errors import InputError, RayshardError, RunError
from rayshard.formats.storage.per_process import PerProcess
from rayshard.formats.storage.providers import S3, GoogleStorage, Provider, error_code

T = TypeVar("T")

_ATTEMPTS, _CREDENTIAL_ATTEMPTS = 6, 3
_FIRST_PAUSE_S, _GIVE_UP_S = 0.25, 60.0
_PROVIDERS: dict[str, type[S3 | GoogleStorage]] = {"s3": S3, "gs": GoogleStorage}
_SETTINGS = ("AWS_", "GOOGLE_", "GCSFS_", "STORAGE_EMULATOR_HOST")
_RIGHTS = {"s3": "s3:GetObject and s3:ListBucket", "gs": "the role Storage Object Viewer"}
_EXPIRED = ("ExpiredToken", "TokenRefreshRequired")
_INVALID = ("InvalidToken", "InvalidAccessKeyId", "SignatureDoesNotMatch")
_OTHER_CAUSES = {
    "RequestTimeTooSkewed": "its clock is too far from S3's. Set it right.",
    "InvalidObjectState": "the object is archived. Restore it first.",
}
# gcsfs logs each error that it raises, with the provider's text. It keeps doing so for others.
_REQUESTING = ContextVar("requesting", default=False)
logging.getLogger("gcsfs").addFilter(lambda _: not _REQUESTING.get())


class MissingError(InputError):
    """The error for an object or a bucket that does not exist."""

    @classmethod
    def of(cls, url: str) -> "MissingError":
        return cls(f"There is no object {url}. Check the bucket and the key.")


class RefusedError(InputError):
    """The error for an object to which the credentials give no right."""


class _CredentialsError(InputError):
    """The error for a client without valid credentials. A new client may find some."""


def request(url: str, ask: Callable[[Provider], T]) -> T:
    """What `ask` gets from the provider of `url`. Every failure becomes one of our errors."""
    scheme, began = url.partition(":")[0], time.monotonic()
    for attempt in range(1, _ATTEMPTS + 1):
        token = _REQUESTING.set(True)
        try:
            with _CLIENTS[scheme].use(_settings(scheme)) as provider:
                return ask(provider)
        except RayshardError:
            raise
        except Exception as error:
            failure = _explain(error, url, scheme)
        finally:
            _REQUESTING.reset(token)
        renew = isinstance(failure, _CredentialsError)
        allowed = _CREDENTIAL_ATTEMPTS if renew else _ATTEMPTS * isinstance(failure, RunError)
        last = attempt >= allowed or time.monotonic() - began > _GIVE_UP_S
        if renew or (last and not isinstance(failure, MissingError)):
            # A client keeps the credentials that it first found, even if it found none.
            _CLIENTS[scheme].forget()
        if last:
            break
        # Workers that were turned away together must not all come back together.
        time.sleep(_FIRST_PAUSE_S * 2 ** (attempt - 1) * _JITTER.uniform(0.5, 1))
    # Raised out here, so that no traceback shows the provider's own error as its context.
    raise failure


def _library(scheme: str) -> Any:
    kind = _PROVIDERS[scheme]
    try:
        return import_module(kind.library)
    except ImportError as error:
        raise InputError(
            f"Reading {scheme}:// needs {kind.library}, which the machine {socket.gethostname()} "
            f"lacks. Install it on every machine with: pip install 'rayshard[{kind.extra}]'"
        ) from error


def _settings(scheme: str) -> str:
    """What a client is made from. The program may change it between two reads."""
    _library(scheme)
    variables = {name: os.getenv(name) for name in os.environ if name.startswith(_SETTINGS)}
    return repr((variables, import_module("fsspec.config").conf))


def _connect(scheme: str) -> AbstractContextManager[Provider]:
    return nullcontext(_PROVIDERS[scheme](_library(scheme), import_module("fsspec.config").conf))


# A client takes a good part of a second to make, so all of a process's files share one.
_CLIENTS = {scheme: PerProcess(partial(_connect, scheme)) for scheme in _PROVIDERS}
_JITTER = random.SystemRandom()


def _explain(error: Exception, url: str, scheme: str) -> RayshardError:
    machine, kind, code = socket.gethostname(), type(error).__name__, error_code(error)
    if isinstance(error, FileNotFoundError):
        return MissingError.of(url)
    if code in _EXPIRED:
        return _CredentialsError(
            f"Cannot read {url}: the credentials of the machine {machine} have expired ({code}). "
            "Renew them, or give the machine a role, whose credentials renew themselves."
        )
    if code in _INVALID or any(w in kind for w in ("Credential", "Token", "Profile", "Refresh")):
        return _CredentialsError(
            f"Cannot read {url}: the machine {machine} has no valid credentials ({code or kind}). "
            "Give every machine its own, by a role or its environment."
            + (
                " If its role is slow to answer, set AWS_METADATA_SERVICE_TIMEOUT=5. For a public "
                "bucket, set FSSPEC_S3_ANON=true."
            )
            * (scheme == "s3" and not code)
        )
    if code in _OTHER_CAUSES:
        return InputError(f"The machine {machine} cannot read {url}: {_OTHER_CAUSES[code]}")
    if scheme == "gs" and "requester pays" in str(error).lower():
        return InputError(
            f"Cannot read {url}: its bucket bills the reader. To agree to that, set "
            "FSSPEC_GS_REQUESTER_PAYS to your project's id on every machine."
        )
    if isinstance(error, PermissionError) or str(error).startswith("Forbidden") or code == 401:
        return RefusedError(
            f"Access to {url} was refused for the machine {machine}. Check the name, and that "
            f"every machine has valid credentials with {_RIGHTS[scheme]} on the bucket."
            + " If it bills the reader, set FSSPEC_S3_REQUESTER_PAYS=true."
            * (scheme == "s3")
        )
    return RunError(
        f"The machine {machine} could not read {url}, in several attempts "
        f"({kind}{f' {code}' if code else ''}). Check its network, region and endpoint."
    )
