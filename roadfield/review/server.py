"""Serving the review page: on loopback, or to a team by TLS or through a proxy."""

import contextlib
import getpass
import ipaddress
import os
import secrets
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

import uvicorn

from energies.errors import InputError
from roadfield.review.app import application
from roadfield.review.guard import Guard
from roadfield.review.run import RunUnderReview

_LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Reach:
    """From where the page can be reached. A link is a password, so it never crosses a network in the clear."""

    host: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    proxy: str | None = None
    """The address at which browsers see the page."""

    def __post_init__(self) -> None:
        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key is the key of a certificate. Give that as --tls-cert.")
        if self.proxy and not (urlsplit(self.proxy).scheme == "https" and urlsplit(self.proxy).hostname):
            raise InputError(f"--proxy is {self.proxy!r}, but must be the https address that reviewers open.")
        if not (self.tls_cert or self.proxy or self.is_loopback):
            raise InputError(
                f"On {self.host}, others on the network could read the reviewers' links. Give --tls-cert, or name the "
                "proxy that adds TLS with --proxy."
            )

    @property
    def is_loopback(self) -> bool:
        with contextlib.suppress(ValueError):
            return ipaddress.ip_address(self.host or _LOOPBACK).is_loopback
        return self.host == "localhost"


class ReviewServer:
    """Listens from the moment it is made, so a browser may open a link before `serve` is called.

    Attributes:
        urls: Each reviewer's link, by name.
        port: The one that it listens on.
    """

    def __init__(
        self, run: RunUnderReview, port: int = 0, reviewers: Sequence[str] = (), reach: Reach | None = None
    ) -> None:
        """`port` 0 takes any free one."""
        reach = reach or Reach()
        names = [name.strip() for name in reviewers] or [_user()]
        if len(set(names)) < len(names) or not all(names):
            raise InputError("Each --reviewer needs a name of their own, by which the history knows them.")
        host = reach.host or _LOOPBACK
        try:
            self._socket = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            fix = "Give another --port, or leave it out." + " Check --host." * bool(reach.host)
            raise InputError(f"Port {port} of {host} cannot be used: {reason}. {fix}") from None
        # Inherited by each connection. Without it, a small answer waits 40 ms for the browser's acknowledgement.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port = port = self._socket.getsockname()[1]
        name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        base = (reach.proxy or f"{'https' if reach.tls_cert else 'http'}://{name}:{port}").rstrip("/")
        tokens = {secrets.token_urlsafe(24): each for each in names}
        self.urls = {each: f"{base}/?token={token}" for token, each in tokens.items()}

        proxy = urlsplit(reach.proxy or "")
        hosts = {f"{each}:{port}" for each in (name, _LOOPBACK, "localhost")} | ({proxy.netloc} - {""})
        origin = f"https://{proxy.netloc.lower().removesuffix(':443')}" if reach.proxy else None
        config = uvicorn.Config(
            Guard(application(run), tokens, None if reach.tls_cert else hosts, origin),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,  # It would hold the tokens.
            proxy_headers=False,
            timeout_graceful_shutdown=3,
            ssl_certfile=reach.tls_cert,
            ssl_keyfile=reach.tls_key,
        )
        try:
            config.load()
        except OSError as error:
            self._socket.close()
            raise InputError(f"{reach.tls_cert} and its key cannot be used: {error}. Give both as PEM.") from None
        self._server = uvicorn.Server(config)

    @property
    def url(self) -> str:
        """The first reviewer's link."""
        return next(iter(self.urls.values()))

    def serve(self) -> None:
        """Answer requests until Ctrl-C is pressed or `stop` is called."""
        with self._socket, contextlib.suppress(KeyboardInterrupt):
            self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True


def _user() -> str:
    with contextlib.suppress(OSError, KeyError):
        return getpass.getuser()
    return "reviewer"
