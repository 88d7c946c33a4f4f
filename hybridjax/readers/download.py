"""Download one file: checked against its hash, retried if that may help, and whole or absent."""

import os
import time
import uuid
from pathlib import Path

import pooch
import requests

_TIMEOUT_SECONDS = 15
_PAUSES_SECONDS = (0.5, 1.0, 2.0)
"""Before each further try."""
_LONGEST_PAUSE_SECONDS = 10
_TRANSIENT_STATUSES = {408, 429, 500, 502, 503, 504}


class DownloadFailed(Exception):
    """Its message is the cause, to follow "the download failed"."""


class _WrongHash(OSError):
    """Perhaps cut short by a server that gave no length."""


_TRANSIENT_ERRORS = (
    requests.ConnectionError,
    requests.Timeout,
    requests.exceptions.ChunkedEncodingError,
    _WrongHash,
)


def download(url: str, sha256: str, target: Path) -> None:
    for tries, pause in enumerate([*_PAUSES_SECONDS, None], 1):
        try:
            return _download_once(url, sha256, target)
        except OSError as error:
            if pause is None or not _is_transient(error):
                retried = f"; tried {tries} times" if tries > 1 else ""
                raise DownloadFailed(_cause(error) + retried) from None
            time.sleep(max(pause, _pause_asked_for(error)))


def _download_once(url: str, sha256: str, target: Path) -> None:
    # `pooch.retrieve` would make a file that only its owner can read, whatever the umask.
    target.parent.mkdir(parents=True, exist_ok=True)
    staged = target.with_name(f".writing-{uuid.uuid4().hex}")
    try:
        pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, str(staged), None)
        if pooch.file_hash(str(staged)) != sha256:
            raise _WrongHash("it has the wrong SHA-256 hash")
        os.replace(staged, target)
    finally:
        staged.unlink(missing_ok=True)


def _status(error: OSError) -> int | None:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return error.response.status_code
    return None


def _is_transient(error: OSError) -> bool:
    if isinstance(error, requests.exceptions.SSLError):
        return "EOF" in str(error)  # the connection dropped; a bad certificate will not mend itself
    return isinstance(error, _TRANSIENT_ERRORS) or _status(error) in _TRANSIENT_STATUSES


def _pause_asked_for(error: OSError) -> float:
    if not isinstance(error, requests.HTTPError) or error.response is None:
        return 0
    seconds = error.response.headers.get("Retry-After", "")
    return min(float(seconds), _LONGEST_PAUSE_SECONDS) if seconds.isdecimal() else 0


def _cause(error: OSError) -> str:
    if status := _status(error):
        return f"HTTP {status}"
    if isinstance(error, requests.exceptions.SSLError):
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            return (
                "a TLS error: the certificate is not trusted; "
                "behind a proxy, set REQUESTS_CA_BUNDLE to its own"
            )
        return "a TLS error: no secure connection could be made; check any proxy"
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return "it was cut short"
    # Requests reports a timeout within the body as an error of the connection.
    if isinstance(error, requests.ReadTimeout) or "Read timed out" in str(error):
        return f"it timed out after {_TIMEOUT_SECONDS} s"
    if isinstance(error, requests.RequestException):
        return "the server is unreachable"
    return str(error)
