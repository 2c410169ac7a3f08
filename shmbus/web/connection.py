"""A connection to the page's server. Those that say nothing make way for those that come later."""

import time
from typing import Any, cast

from uvicorn.protocols.http.h11_impl import H11Protocol

MOST_CONNECTIONS = 256  # a tab has up to six


class HttpConnection(H11Protocol):
    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.made_at = time.monotonic()
        if len(self.connections) > MOST_CONNECTIONS:
            others = [each for each in cast(set[HttpConnection], self.connections) if not each.transport.is_closing()]
            if len(others) > MOST_CONNECTIONS:
                min(others, key=lambda each: (each.is_being_answered, each.made_at)).transport.abort()

    @property
    def is_being_answered(self) -> bool:
        """Not while its request has yet to come whole."""
        return self.cycle is not None and not (self.cycle.response_complete or self.cycle.more_body)
