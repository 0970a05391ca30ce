"""Telling a URL from a path, and refusing one that is not a bucket's or that may hold a secret."""

import os
import re

from rayshard.errors import InputError

_SCHEMES = {"s3": "s3", "s3a": "s3", "gs": "gs", "gcs": "gs"}
# A Path keeps only one of the two slashes.
_URL = re.compile(r"([a-z][a-z0-9+]+)://|(https?|ftp|s3a?|gs|gcs|abfs|az|hdfs):/", re.IGNORECASE)
_BUCKET_AND_KEY = re.compile(r"[\w.-]+(/[^?]*)?")


def bucket_url(given: str | os.PathLike[str]) -> str | None:
    """The s3:// or gs:// URL in its plain spelling, or None for a path.

    No message repeats a URL that is refused, since that is where people put keys and signatures.
    """
    text = os.fspath(given)
    if not (match := _URL.match(text)) or os.path.exists(text):
        return None
    scheme, rest = (match[1] or match[2]).lower(), text[match.end() :]
    if scheme not in _SCHEMES:
        raise InputError(
            f"{scheme}://... is a URL, but only files, s3:// and gs:// are read. "
            "Download or mount it first."
        )
    if not _BUCKET_AND_KEY.fullmatch(rest):
        raise InputError(
            f"A URL must be {scheme}://BUCKET/KEY, with no credentials, port or query in it. Each "
            "machine takes its credentials and endpoint from its own environment."
        )
    return f"{_SCHEMES[scheme]}://{rest.rstrip('/')}"
