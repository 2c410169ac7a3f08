"""Who may use a bus's files."""

import grp
import os
import pwd
import stat
from functools import cache
from typing import NamedTuple

from ..errors import AccessDenied, InvalidArgument, WrongType


class Access(NamedTuple):
    """Private to `user`, or shared with `group` if there is one."""

    user: int
    group: int | None

    @classmethod
    def of(cls, status: os.stat_result) -> "Access":
        return cls(status.st_uid, status.st_gid if status.st_mode & stat.S_IWGRP else None)

    def apply(self, file: int) -> None:
        """Set a new file's mode and group, whatever the umask."""
        if self.group is not None:
            try:
                os.fchown(file, -1, self.group)
            except PermissionError:
                raise AccessDenied(
                    f"{user_name(os.geteuid())} is not a member of group {group_name(self.group)}, so cannot share "
                    "a bus with it; join the group and log in again"
                ) from None
        os.fchmod(file, 0o600 if self.group is None else 0o660)

    def check(self, path: str, status: os.stat_result) -> None:
        """Refuse a file that someone outside this circle made, or could write to."""
        found = Access.of(status)
        trusted = found.user == self.user or (self.group is not None and found.group == self.group)
        if not trusted or not stat.S_ISREG(status.st_mode) or status.st_mode & stat.S_IWOTH:
            raise refusal(path, status)


def refusal(path: str, status: os.stat_result) -> AccessDenied:
    owner, group = user_name(status.st_uid), Access.of(status).group
    if not stat.S_ISREG(status.st_mode):
        kind = "a symbolic link" if stat.S_ISLNK(status.st_mode) else "not a regular file"
        return AccessDenied(
            f"{path} (owner {owner}) is {kind}, so shmbus did not make it; remove it or use another bus"
        )
    if status.st_mode & stat.S_IWOTH:
        remedy = "anyone could write to it, so it is not trusted; remove it or use another bus"
    elif group is None:
        remedy = "use another bus, or have every participant share this one with unix_group="
    else:
        remedy = f"to join as a member of its group, pass unix_group={group_name(group)!r} or set $SHMBUS_UNIX_GROUP"
    return AccessDenied(
        f"{path} has owner {owner} (uid {status.st_uid}) and mode {stat.S_IMODE(status.st_mode):04o}, "
        f"and this is {user_name(os.geteuid())}: {remedy}"
    )


def group_id(given: object) -> int | None:
    """The group to share with: the given name or number, else $SHMBUS_UNIX_GROUP, else none."""
    group = (os.environ.get("SHMBUS_UNIX_GROUP") or None) if given is None else given
    if group is None:
        return None
    if isinstance(group, bool) or not isinstance(group, int | str):
        raise WrongType(f"unix_group is a group's name or number, not {group!r}")
    if str(group).isdecimal() and int(group) < 2**32 - 1:
        return int(group)
    try:
        return grp.getgrnam(str(group)).gr_gid
    except (KeyError, ValueError):
        raise InvalidArgument(f"unix_group {group!r} is not a group on this machine; `id` lists yours") from None


@cache  # the answer may come from a directory server
def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def group_name(gid: int) -> str:
    try:
        return grp.getgrgid(gid).gr_name
    except KeyError:
        return str(gid)
