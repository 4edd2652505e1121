"""Serving the review page on loopback."""

import contextlib
import os
import secrets
import socket

import uvicorn

from energies.errors import InputError
from roadfield.review.app import application
from roadfield.review.run import RunUnderReview

_LOOPBACK = "127.0.0.1"


class ReviewServer:
    """Listens from the moment it is made, so a browser may open `url` before `serve` is called."""

    def __init__(self, run: RunUnderReview, port: int = 0) -> None:
        """`port` 0 takes any free one."""
        try:
            self._socket = socket.create_server((_LOOPBACK, port))
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else error
            raise InputError(f"Port {port} cannot be used: {reason}. Give another --port, or leave it out.") from None
        # Inherited by each connection. Without it, a small answer waits 40 ms for the browser's acknowledgement.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port = self._socket.getsockname()[1]
        token = secrets.token_urlsafe(24)
        self.url = f"http://{_LOOPBACK}:{port}/?token={token}"
        config = uvicorn.Config(
            application(run, token, port),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,  # It would hold the token.
            proxy_headers=False,
            timeout_graceful_shutdown=3,
        )
        self._server = uvicorn.Server(config)

    def serve(self) -> None:
        """Answer requests until Ctrl-C is pressed or `stop` is called."""
        with self._socket, contextlib.suppress(KeyboardInterrupt):
            self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True
