import shlex

import click
import pytest

from shmbus.cli.app import shmbus as command_line

COMMANDS = command_line.list_commands(click.Context(command_line))


def test_the_top_level_help_lists_every_command(call):
    listing = call("--help").stdout.partition("Commands:")[2]
    assert [line.split()[0] for line in listing.splitlines() if line] == COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_an_example_with_options_that_exist(call, command):
    text = call(command, "--help").stdout
    examples = [line.partition(f"shmbus {command}") for line in text.splitlines() if not line.startswith("Usage")]
    shown = [
        rest.partition("|")[0] for start, found, rest in examples if found and start.strip()[-1:] in ("", "|", "$")
    ]
    assert shown
    parameters = command_line.get_command(click.Context(command_line), command).params
    options = {option for parameter in parameters for option in (*parameter.opts, *parameter.secondary_opts)}
    assert "--bus" in options or command in ("init", "probe", "export")
    assert {word for rest in shown for word in shlex.split(rest) if word.startswith("--")} <= options
