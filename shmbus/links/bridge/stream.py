"""The JetStream stream that bridges share."""

from typing import Any, NamedTuple

from .. import overlap
from . import wire
from .connection import Connection, LinkDown, Refused

MAX_AGE_SECONDS = 24 * 3600
MAX_BYTES = 1 << 30
SECOND = 10**9

_SUBJECTS_OVERLAP = 10065


class Stream(NamedTuple):
    config: dict[str, Any]
    state: dict[str, Any]
    now: str | None  # by the server's clock; one before 2.10 does not say
    report_subject: str


async def ensure_stream(connection: Connection, name: str, subjects: wire.Subjects, topics: tuple[str, ...]) -> Stream:
    """Make the stream, or add the subjects that it lacks. Its other settings stay as its owner has made them.

    No two streams can share a subject. The first gets the common one for reports, which every release knows.
    """
    is_common_taken = False
    for _ in range(6):  # another bridge may be doing the same, so look again after each change
        found = await connection.jetstream_api(f"STREAM.INFO.{name}")
        config = found.get("config") or {"name": name, "max_age": MAX_AGE_SECONDS * SECOND, "max_bytes": MAX_BYTES}
        present = sorted(map(wire.from_nats, config.get("subjects", ())))
        has_common, has_own = (
            any(overlap.common(subject, each) for each in present)
            for subject in (subjects.overrun, subjects.own_overrun)
        )
        report_subject = subjects.own_overrun if not has_common and (has_own or is_common_taken) else subjects.overrun
        wanted = overlap.disjoint([*present, *subjects.patterns(topics), report_subject])
        if wanted == present:
            if (cluster := found.get("cluster", {})).get("replicas") and not cluster.get("leader"):
                raise LinkDown(f"stream {name!r} has no leader")
            return Stream(config, found["state"], found.get("ts"), report_subject)
        config["subjects"] = list(map(wire.to_nats, wanted))
        try:
            await connection.jetstream_api(f"STREAM.{'UPDATE' if found else 'CREATE'}.{name}", config)
        except Refused as refusal:
            if not found and await connection.jetstream_api(f"STREAM.INFO.{name}"):
                continue
            if refusal.code != _SUBJECTS_OVERLAP:
                raise
            if has_common or has_own or is_common_taken:
                raise LinkDown(
                    f"stream {name!r} cannot have the subjects {' '.join(config['subjects'])}, since another stream "
                    "has some of them; give this bridge that --stream, or both ends another --prefix"
                ) from None
            is_common_taken = True
    raise LinkDown(f"the subjects of stream {name!r} keep changing")


def too_old(connection: Connection) -> str:
    version = connection.server_version
    which = "the hub behind it" if version >= (2, 10) else f"it is nats-server {'.'.join(map(str, version))}, which"
    return f"{which} is too old: JetStream bridges need nats-server 2.10 or later"
