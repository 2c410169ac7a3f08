"""Credentials and TLS, from the environment and the files that it names. No message here repeats a secret."""

import codecs
import os
import ssl
from collections import UserString
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..errors import InvalidArgument
from . import nkey_files

_LARGEST_FILE = 4 << 20  # a bundle of every authority is a tenth of that


class Credentials:
    """Checked as it is made. Raises InvalidArgument."""

    def __init__(self) -> None:
        self._fixed: dict[str, Any] = {
            name: secret_in(f"NATS_{name.upper()}") for name in ("user", "password", "token")
        }
        if bool(self._fixed["user"]) != bool(self._fixed["password"]):
            raise InvalidArgument("set both $NATS_USER and $NATS_PASSWORD, or neither")
        self._fixed["tls"] = _tls()
        self._credentials_file, self._seed_file = file_named_by("NATS_CREDS"), file_named_by("NATS_NKEY")
        self.connect_options()

    def connect_options(self) -> dict[str, Any]:
        """Arguments for nats-py's `connect`. It reads the keys anew, since a JWT expires and is replaced."""
        if self._credentials_file:
            text = nkey_files.checked_credentials("NATS_CREDS", _text_of("NATS_CREDS", self._credentials_file))
            return self._fixed | {"user_credentials": UserString(text)}
        if self._seed_file:
            seed = nkey_files.checked_seed("NATS_NKEY", _text_of("NATS_NKEY", self._seed_file))
            nkey_files.require_nkeys()
            return self._fixed | {"nkeys_seed_str": seed}
        return self._fixed


def file_named_by(variable: str) -> str | None:
    path = _value_of(variable)
    if path and (os.path.isdir(path) or not os.access(path, os.R_OK)):
        raise InvalidArgument(f"${variable} must name a file that this user can read")
    if path and not os.path.isfile(path):
        raise InvalidArgument(f"${variable} must name an ordinary file, since it is read more than once")
    return path


def secret_in(variable: str) -> str | None:
    path = file_named_by(f"{variable}_FILE")
    if not path:
        return _value_of(variable)
    secret = _text_of(f"{variable}_FILE", path).rstrip("\n")
    if "\n" in secret:
        raise InvalidArgument(f"${variable}_FILE names a file of several lines; it should hold the value alone")
    return secret


def _value_of(variable: str) -> str | None:
    """A file of variables that was written on Windows leaves a carriage return on each."""
    return os.environ.get(variable, "").rstrip("\r\n") or None


def _text_of(variable: str, path: str) -> str:
    """With plain line ends, however an editor or a shell has saved it."""
    try:
        # Opening a pipe that nobody writes to would wait for ever.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
            os.set_blocking(file.fileno(), True)
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InvalidArgument(f"${variable} names a file that cannot be read: {error.strerror}") from None
    if len(content) > _LARGEST_FILE:
        raise InvalidArgument(f"${variable} names a file of over {_LARGEST_FILE >> 20} MiB, which is no credential")
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    if variable.endswith("_FILE") and ("\ufffd" in text or "\0" in text):  # in the others, it may be a comment's
        raise InvalidArgument(f"${variable} names a file that is not text in UTF-8; save it as that")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _tls() -> ssl.SSLContext | None:
    variables = ("NATS_CA", "NATS_CERT", "NATS_KEY")
    paths = {variable: path for variable in variables if (path := file_named_by(variable))}
    if "NATS_KEY" in paths and "NATS_CERT" not in paths:
        raise InvalidArgument("$NATS_KEY is set, so $NATS_CERT has to name its certificate")
    if not paths:
        return None
    with ExitStack() as stack:
        copies = {variable: stack.enter_context(_plain_copy(variable, path)) for variable, path in paths.items()}
        authority, certificate, key = map(copies.get, variables)
        expected = "$NATS_CA must name a PEM file of certificates"
        try:
            context = ssl.create_default_context(cafile=authority)
            expected = "$NATS_CERT and $NATS_KEY must name PEM files of a certificate and its key, without a passphrase"
            if certificate:
                context.load_cert_chain(certificate, key, password="")
        except OSError as error:
            reason = getattr(error, "reason", None)
            raise InvalidArgument(f"{expected} ({reason})" if reason else expected) from None
    return context


@contextmanager
def _plain_copy(variable: str, path: str) -> Iterator[str]:
    """OpenSSL takes a key only from a file. This one is in memory."""
    with open(os.memfd_create(variable), "wb") as copy:
        copy.write(_text_of(variable, path).encode())
        copy.flush()
        yield f"/proc/self/fd/{copy.fileno()}"
