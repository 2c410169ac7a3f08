"""The `shmbus` command: finds each subcommand, and turns expected failures into one message and an exit status."""

import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

import click

from ..checks import suggestion
from ..errors import Error, InvalidArgument
from ..text import printable

# Each is the function of that name in its module, imported only when it is called for.
_MODULES = {
    "topology": ("demo", "init", "run", "check"),
    "traffic": ("tail", "publish", "get", "dispatch"),
    "inspection": ("ls", "status", "alarms", "top"),
    "controllers": ("force", "ack", "control"),
    "files": ("record", "replay", "export"),
    "links": ("bridge", "metrics"),
    "web": ("web",),
    "devices": ("probe",),
    "upkeep": ("clean", "doctor"),
}
_COMMANDS = {command: module for module, commands in _MODULES.items() for command in commands}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(import_module(f".{_COMMANDS[cmd_name]}", __package__), cmd_name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            ctx.fail(f"there is no command {args[0]!r}{suggestion(args[0], _COMMANDS)}")
        return super().resolve_command(ctx, args)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0].partition("=")[0] in ("--bus", "--json") and not ctx.resilient_parsing:
            ctx.fail("options go after the command's name, as in `shmbus status --bus plant --json`")
        with _expected_failures():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        with _expected_failures():
            super().invoke(ctx)


@contextmanager
def _expected_failures() -> Iterator[None]:
    try:
        try:
            yield
        finally:
            _flush()
    except Error as error:
        _fail(str(error), 2 if isinstance(error, InvalidArgument) else 1)
    except BrokenPipeError:  # as after `| head`
        sys.exit(0)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error), 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


def _flush() -> None:
    try:
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again as it exits
        raise OSError(error.errno, error.strerror, "standard output") from None


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"shmbus: {printable(message, keep_newlines=True)}", err=True)
    sys.exit(status)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="shmbus")
def shmbus() -> None:
    """Events between processes on one Linux machine, through shared memory.

    \b
    Example:
      shmbus tail 'oven.**' &
      shmbus publish oven.temperature 181.5
      shmbus status
    """


def main() -> None:
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115 - it is None if started with stdout closed
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    shmbus(prog_name="shmbus")
