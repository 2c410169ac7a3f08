"""The shape of the package: its exports, its stubs and its docs."""

import inspect
import re
import subprocess
import sys

import pytest

import shmbus

from support import ROOT

EXPORTS = """
    Bus Dispatcher Occurrence OVERRUN Publisher Registration Subscription Snapshot snapshot read_mcap
    Args CriticalSection DomainEvent EventClass EventId EventManager EventParam Notification NotificationHandler
    Subject SysEvent
    ControlSession Controller Fault Summary SystemEvent SystemNotice
    AccessDenied BadPayload Closed Damaged Duplicate Error InvalidArgument LimitReached NoResponder NoSpace NotFound
    RemoteError Timeout WrongType
"""


def test_the_exports_are_these_and_each_has_a_docstring():
    assert sorted(shmbus.__all__) == sorted(EXPORTS.split())
    assert [name for name in shmbus.__all__ if not getattr(shmbus, name).__doc__] == []


def test_every_public_member_has_a_docstring():
    classes = [value for name in shmbus.__all__ if inspect.isclass(value := getattr(shmbus, name))]
    bare = [
        f"{kind.__name__}.{name}"
        for kind in classes
        for name, member in inspect.getmembers(
            kind, lambda each: inspect.isfunction(each) or isinstance(each, property)
        )
        if not name.startswith("_") and not inspect.getdoc(member)
    ]
    assert bare == []


def test_only_the_binding_sees_python():
    core = (ROOT / "shmbus" / "native").glob("*.[ch]")
    assert [path.name for path in core if re.search(r"Python\.h|binding", path.read_text())] == []


def test_importing_shmbus_loads_nothing_heavy():
    loaded = subprocess.check_output([sys.executable, "-c", "import shmbus, sys; print(*sys.modules)"], text=True)
    assert set(loaded.split()) & {"click", "rich", "psutil", "asyncio", "logging", "msgpack", "numpy"} == set()


@pytest.mark.timeout(280)
def test_the_stubs_match_the_extension():
    command = [
        sys.executable,
        "-m",
        "mypy.stubtest",
        "--concise",
        "--mypy-config-file=pyproject.toml",
        "shmbus.native._core",
    ]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_the_docs_name_only_tests_and_pages_that_exist():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        text = page.read_text()
        assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []
        assert [link for link in re.findall(r"\]\((?!http|#)([^)#]+)", text) if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("call", ["enable", "disable"])
def test_importing_shmbus_leaves_the_collector_as_it_was(call):
    code = f"import gc; gc.{call}(); import shmbus; print(gc.isenabled())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == f"{call == 'enable'}\n"
