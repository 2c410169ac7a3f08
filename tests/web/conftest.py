import json
import re
import subprocess
import threading
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager
from urllib.parse import urlencode, urlsplit

import pytest

from shmbus.web.keys import Keys
from shmbus.web.serving import serve
from tools import chromium

from support import PATIENCE, shmbus_command, wait_until

TOKEN = "the-tests-own-token"


class Server:
    def __init__(self, address):
        self.address, self.port = address, urlsplit(address).port
        self.origin = f"http://127.0.0.1:{self.port}"

    def request(self, path, body=None, *, token=None, headers=(), **query):
        """The status, and the content."""
        headers = dict(headers) | ({"Authorization": f"Bearer {token}"} if token else {})
        data = body if isinstance(body, bytes | None) else json.dumps(body).encode()
        request = urllib.request.Request(f"{self.origin}{path}?{urlencode(query)}", data, headers)
        try:
            answer = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE)
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            is_json = answer.headers.get_content_type() == "application/json"
            return answer.status, json.load(answer) if is_json else answer.read()

    def state(self, view="alarms"):
        return self.request("/api/state", view=view)[1]

    def act(self, what, **order):
        return self.request(f"/api/{what}", order, token=TOKEN)

    def course(self, *key, span=60, columns=500):
        query = json.dumps({"series": [key], "span": span, "columns": columns})
        return self.request("/api/trends", query=query)[1]["courses"][0]

    def topic(self, name, value=None):
        """Its row, once that has a value, or this one."""

        def row():
            rows = (each for each in self.state("topics")["topics"] if each["name"] == name and "value" in each)
            return next((each for each in rows if value in (None, each["value"])), None)

        return wait_until(row, f"a value of {name}")


@pytest.fixture
def served(name, bus):
    """Call it with the keys, for a server in a thread."""

    @contextmanager
    def serving(keys):
        stopping, addresses = threading.Event(), []
        thread = threading.Thread(target=serve, args=(name, "web", keys, TOKEN, addresses.append, stopping))
        thread.start()
        try:
            yield Server(wait_until(lambda: addresses)[0])
        finally:
            stopping.set()
            thread.join()

    with ExitStack() as stack:
        yield lambda **keys: stack.enter_context(serving(Keys(0, **keys)))


@pytest.fixture
def command(name, monkeypatch):
    """Call it with the options, for `shmbus web` in a process."""
    processes = []
    monkeypatch.setenv("SHMBUS_WEB_TOKEN", TOKEN)

    def start(*options):
        words = shmbus_command("web", "--bus", name, "--listen", 0, *options)
        processes.append(process := subprocess.Popen(words, stderr=subprocess.PIPE, text=True))
        server = Server(re.findall(r"http://\S+", process.stderr.readline())[0])
        server.process = process
        return server

    yield start
    for process in processes:
        process.terminate()
        assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]


@pytest.fixture
def browsing():
    """Call it for a block with a tab. A browser to each test, as the `name` fixture allows no process to stay."""
    if chromium.PATH is None:
        pytest.skip(chromium.ABSENCE)
    from playwright.sync_api import expect

    expect.set_options(timeout=PATIENCE * 1000)

    @contextmanager
    def open_tab(address, **options):
        with chromium.chromium() as browser:
            page, errors, hosts = browser.new_page(**options), [], set()
            page.set_default_timeout(PATIENCE * 1000)
            page.on("pageerror", lambda error: errors.append(error.stack))
            page.on("console", lambda said: "Content Security Policy" in said.text and errors.append(said.text))
            page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
            page.goto(address)
            yield page
        assert errors == []
        assert hosts == {urlsplit(address).netloc}

    return open_tab
