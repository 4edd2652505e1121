"""Keeping out all but the reviewers, and other sites that are open in their browsers."""

import secrets
from collections.abc import Collection, Mapping

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """Passes on only the requests that name this server, come from its own page, and carry a reviewer's token.

    The page's URL has the token as a query. All that the page loads has it as the first part of its path. A cookie
    would not do: a browser sends it to every port of a host.
    """

    def __init__(
        self, app: ASGIApp, reviewers: Mapping[str, str], hosts: Collection[str] | None, proxy: str | None
    ) -> None:
        """`reviewers` are by token. With no `hosts`, any name will do, as the browser holds it against the certificate.

        `proxy` is the origin at which browsers see the page, if that is not this server's own.
        """
        self._app = app
        self._reviewers = reviewers
        self._hosts = hosts
        self._proxy = proxy

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-store")
            await send(message)

        refusal = self._refusal(HTTPConnection(scope))
        app = PlainTextResponse(refusal, 403) if refusal else self._app
        await app(scope, receive, send_with_headers)

    def _refusal(self, request: HTTPConnection) -> str | None:
        host = request.headers.get("host")
        # Another name that resolves to this machine is how a site would get round the same-origin policy.
        if self._hosts is not None and host not in self._hosts:
            return "This server answers only at the address that roadfield review printed."
        if request.headers.get("origin") not in (None, self._proxy or f"{request.scope['scheme']}://{host}"):
            return "This server answers only its own page."
        path: str = request.scope["path"]
        given = request.query_params.get("token", "") if path == "/" else path.removeprefix("/").partition("/")[0]
        for token, reviewer in self._reviewers.items():
            if secrets.compare_digest(given.encode(), token.encode()):
                request.state.token, request.state.reviewer = token, reviewer
                return None
        return "The token is missing or wrong. Open the whole address that roadfield review printed last."
