"""What NATS's credentials files and seed files hold. No message here repeats any of it."""

import base64
import json
import re
from binascii import crc_hqx
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ..errors import InvalidArgument

_USER_SEED = bytes([18 << 3 | 20 >> 2, 0])  # "SU" in base 32


def checked_seed(variable: str, text: str) -> str:
    """The user's seed, alone in the text or in its block."""
    found = re.search(r"^\s*(S[A-Z2-7]{57})\s*$", _block(text, "NKEY SEED") or text, re.MULTILINE)
    if not found:
        raise InvalidArgument(f"${variable} names a file with no seed, which is a line of 58 characters that starts SU")
    raw = base64.b32decode(found[1] + "======")
    if crc_hqx(raw[:-2], 0) != int.from_bytes(raw[-2:], "little"):
        raise InvalidArgument(f"the seed in ${variable} fails its checksum; copy the file again")
    if not raw.startswith(_USER_SEED):
        raise InvalidArgument(f"the seed in ${variable} is not a user's, which starts SU")
    return found[1]


def checked_credentials(variable: str, text: str) -> str:
    """In the one layout that nats-py can read. On another it may loop for ever."""
    token = "".join(_block(text, "USER JWT").split())
    if not token:
        hint = "; a file with only a seed goes in $NATS_NKEY" if re.search(r"\bSU[A-Z2-7]{56}\b", text) else ""
        raise InvalidArgument(f"${variable} names a file with no block 'BEGIN NATS USER JWT'{hint}")
    user, is_bearer = _user_in(variable, token)
    seed = checked_seed(variable, text)
    require_nkeys()
    if not is_bearer and import_module("nkeys").from_seed(bytearray(seed.encode())).public_key.decode() != user:
        raise InvalidArgument(f"the seed and the JWT in ${variable} are those of different users")
    return f"-----BEGIN NATS USER JWT-----\n{token}\n-----BEGIN USER NKEY SEED-----\n{seed}\n"


def require_nkeys() -> None:
    if not find_spec("nkeys"):
        raise InvalidArgument("$NATS_CREDS and $NATS_NKEY need the package nkeys; run `pip install nkeys`")


def _block(text: str, title: str) -> str:
    """Its lines, up to the next that is blank or starts with dashes."""
    found = re.search(rf"BEGIN [A-Z ]{{0,20}}{title}.*\n\s*((?:(?![ \t]*---)[ \t]*\S.*\n?)*)", text)
    return found[1] if found else ""


def _user_in(variable: str, token: str) -> tuple[Any, bool]:
    """The user's public key, and whether the server asks for no proof of it."""
    try:
        if parts := re.fullmatch(r"[\w-]+\.([\w-]+)\.[\w-]{86}", token, re.ASCII):
            claims = json.loads(base64.urlsafe_b64decode(parts[1] + "=="))
            return claims["sub"], bool(claims.get("nats", {}).get("bearer_token"))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        pass
    raise InvalidArgument(f"the JWT in ${variable} is cut short or damaged; copy the file again")
