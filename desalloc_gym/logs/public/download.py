"""Downloading a file whose size and hash are known, from a server that may be busy or wrong."""

import hashlib
import logging
from typing import Any, Self

import requests
from requests.adapters import HTTPAdapter, Retry

from desalloc_gym.logs.log import LogError

TIMEOUT = 30  # seconds of silence
LONGEST_WAIT = 300  # seconds that a server may ask for
RETRIES = 4
BUSY = (429, 500, 502, 503, 504)


class AnnouncedRetry(Retry):
    """Waits as Retry-After says, but not in silence or for hours."""

    def increment(self, *arguments: Any, **options: Any) -> Self:
        if response := options.get("response"):
            response.close()  # or its body would be read, however long
        return super().increment(*arguments, **options)

    def parse_retry_after(self, retry_after: str) -> float:
        if (seconds := super().parse_retry_after(retry_after)) > LONGEST_WAIT:
            raise LogError(f"the server is busy, and asks for a wait of {seconds / 60:,.0f} minutes or more")
        logging.getLogger(__name__).warning("The server is busy, and asks for a wait of %.0f s.", seconds)
        return seconds


def download(url: str, size: int, sha256: str) -> bytes:
    """The file's content, or a `LogError` that gives only the cause."""
    retry = AnnouncedRetry(RETRIES, connect=0, status_forcelist=BUSY, backoff_factor=0.5, raise_on_status=False)
    content = bytearray()
    try:
        with requests.Session() as session:
            for scheme in ("http://", "https://"):
                session.mount(scheme, HTTPAdapter(max_retries=retry))
            with session.get(url, stream=True, timeout=TIMEOUT, hooks={"response": _drop_redirects_body}) as response:
                if not response.ok:
                    raise LogError(f"the server answered {response.status_code}")
                for chunk in response.iter_content(2**16):
                    content += chunk
                    if len(content) > size:
                        raise LogError(f"it is larger than the published file, which has at most {size:,} bytes")
    except requests.exceptions.ChunkedEncodingError:
        raise LogError("the transfer was cut short") from None
    except requests.exceptions.InvalidHeader as error:
        raise LogError(f"the server's answer cannot be read ({error!s:.100})") from None
    except requests.RequestException:
        raise LogError("the server cannot be reached") from None
    if hashlib.sha256(content).hexdigest() != sha256:
        raise LogError("its SHA-256 is not that of the published file")
    return bytes(content)


def _drop_redirects_body(response: requests.Response, **_: Any) -> None:
    if response.is_redirect:
        response.close()
