"""Credentials are checked before a server is tried, and work however their files were saved."""

import base64
import json
import os

import pytest

from shmbus.links.credentials import Credentials

from support import PATIENCE

nkeys = pytest.importorskip("nkeys")

SAVED = {
    "Unix": lambda text: text.encode(),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old Mac, no last line end": lambda text: text.rstrip().replace("\n", "\r").encode(),
}


class Key:
    def __init__(self, prefix, number=1):
        self.seed = bytes(nkeys.encode_seed(bytes([prefix + number]) * 32, prefix)).decode()
        self.pair = nkeys.from_seed(bytearray(self.seed.encode()))
        self.public = self.pair.public_key.decode()

    def vouch_for(self, other, kind, **claims):
        def text(data):
            return base64.urlsafe_b64encode(data).decode().rstrip("=")

        body = {"iss": self.public, "sub": other.public, "nats": {"type": kind, "version": 2, **claims}}
        signed = ".".join(text(json.dumps(each).encode()) for each in ({"typ": "JWT", "alg": "ed25519-nkey"}, body))
        return f"{signed}.{text(self.pair.sign(signed.encode()))}"


OPERATOR, ACCOUNT = Key(nkeys.PREFIX_BYTE_OPERATOR), Key(nkeys.PREFIX_BYTE_ACCOUNT)
USER, STRANGER = Key(nkeys.PREFIX_BYTE_USER), Key(nkeys.PREFIX_BYTE_USER, 2)
UNLIMITED = {"subs": -1, "data": -1, "payload": -1}
JWT = ACCOUNT.vouch_for(USER, "user", **UNLIMITED)


def block(title, content):
    return f"-----BEGIN {title}-----\n{content}\n------END {title}------\n"


def credentials(jwt=JWT, seed=USER.seed):
    return f"{block('NATS USER JWT', jwt)}\n*** Keep the seed secret ***\n\n{block('USER NKEY SEED', seed)}"


@pytest.mark.parametrize("variable", ["NATS_CREDS", "NATS_NKEY", "NATS_TOKEN_FILE"])
def test_a_server_takes_them_however_they_were_saved(bus, link, server, monkeypatch, tmp_path, variable):
    accounts = {ACCOUNT.public: OPERATOR.vouch_for(ACCOUNT, "account", limits={"conn": -1, **UNLIMITED})}
    operator = {
        "operator": OPERATOR.vouch_for(OPERATOR, "operator"),
        "resolver": "MEMORY",
        "resolver_preload": accounts,
    }
    text, settings = {
        "NATS_CREDS": (credentials(), operator),
        "NATS_NKEY": (f"{USER.seed}\n", {"authorization": {"users": [{"nkey": USER.public}]}}),
        "NATS_TOKEN_FILE": ("sésame\n", {"authorization": {"token": "sésame"}}),
    }[variable]
    server.start(**settings)
    monkeypatch.setenv(variable, f"{tmp_path / 'file'}\r")
    options = []
    for save in SAVED.values():
        (tmp_path / "file").write_bytes(save(text))
        options.append(Credentials().connect_options())
    assert options == options[:1] * len(SAVED)
    stop = link(bus, outgoing=("a",), connect_timeout=PATIENCE)
    bus.publish("a")
    assert stop() == {"sent": 1, "received": 0}


@pytest.mark.parametrize(
    ("variable", "text", "problem"),
    [
        ("NATS_CREDS", "", "no block"),
        ("NATS_CREDS", block("USER NKEY SEED", USER.seed), "goes in $NATS_NKEY"),
        ("NATS_CREDS", block("NATS USER JWT", JWT), "no seed"),
        ("NATS_CREDS", credentials(jwt=JWT[:-9]), "cut short"),
        ("NATS_CREDS", credentials(seed=STRANGER.seed), "different users"),
        ("NATS_NKEY", USER.public, "no seed"),
        ("NATS_NKEY", USER.seed[:20] + "AA" + USER.seed[22:], "checksum"),
        ("NATS_NKEY", ACCOUNT.seed, "not a user's"),
        ("NATS_TOKEN_FILE", f"token\n{USER.seed}\n", "several lines"),
        ("NATS_TOKEN_FILE", "a\0", "not text"),
        ("NATS_CA", USER.seed, "PEM"),
        ("NATS_CERT", USER.seed, "PEM"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_named_and_not_shown(call, server, monkeypatch, tmp_path, variable, text, problem):
    (tmp_path / "file").write_text(text)
    monkeypatch.setenv(variable, str(tmp_path / "file"))
    result = call("bridge", "--url", server.url, "--out", "a")
    assert (result.exit_code, problem in result.stderr, f"${variable}" in result.stderr) == (2, True, True)
    assert USER.seed[30:50] not in result.output


@pytest.mark.parametrize("variable", ["NATS_CREDS", "NATS_TOKEN_FILE"])
def test_a_pipe_is_refused_since_it_can_be_read_only_once(call, server, monkeypatch, tmp_path, variable):
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setenv(variable, str(tmp_path / "pipe"))
    result = call("bridge", "--url", server.url, "--out", "a", "--connect-timeout", 0)
    assert (result.exit_code, f"${variable} must name an ordinary file" in result.stderr) == (2, True)


def test_a_renewed_file_is_used_for_the_next_connection(monkeypatch, tmp_path):
    (tmp_path / "file").write_text(credentials())
    monkeypatch.setenv("NATS_CREDS", str(tmp_path / "file"))
    held, renewed = Credentials(), ACCOUNT.vouch_for(STRANGER, "user")
    (tmp_path / "file").write_text(credentials(renewed, STRANGER.seed))
    assert renewed in held.connect_options()["user_credentials"]
