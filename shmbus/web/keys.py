"""The page's settings: a table of a topology file, or the options of a command. No extra is needed to import it."""

import os
import re
import secrets

from msgspec import Struct

from ..bus.topics import RESERVED, check_pattern
from ..errors import InvalidArgument
from ..links import addresses, extras

TOKEN_VARIABLE = "SHMBUS_WEB_TOKEN"
MAX_CHARTS = 16


class Keys(Struct, frozen=True, forbid_unknown_fields=True):
    listen: str | int
    trend: tuple[str, ...] = ()
    control: bool = False
    set: tuple[str, ...] = ()

    def check(self) -> None:
        extras.require_web()
        addresses.listening_address(self.listen)
        for option, patterns in (("trend", self.trend), ("set", self.set)):
            for pattern in patterns:
                try:
                    if check_pattern(pattern).startswith(RESERVED):
                        raise InvalidArgument(f"{pattern!r} is under {RESERVED!r}, which is kept for the bus itself")
                except InvalidArgument as error:
                    raise InvalidArgument(f"{option}: {error}") from None
        if len(self.trend) > MAX_CHARTS:
            raise InvalidArgument(f"trend has {len(self.trend)} topics, and the page shows at most {MAX_CHARTS} charts")


def new_token() -> str:
    return secrets.token_urlsafe(18)


def token_or(otherwise: str) -> str:
    """The environment's, if it has one, so that an address can outlast its server."""
    token = os.environ.get(TOKEN_VARIABLE) or otherwise
    if not re.fullmatch(r"[\w-]{16,200}", token, re.ASCII):
        raise InvalidArgument(f"${TOKEN_VARIABLE} must be 16 to 200 letters, digits, '_' or '-'")
    return token
