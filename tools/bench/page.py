"""What the live page costs a controller, and whether its server and its tabs grow."""

import itertools
import math
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

import shmbus

from ..chromium import chromium, unattended
from .harness import CORES, Comparison, Figures, Target, fork, new_bus_name

_TOPICS = [f"axis.{number}" for number in range(8)]
_CYCLES = 3000
_MINUTES = 2, 10


def _control(name: str, via: str | None, asked: Connection) -> None:
    """Each time that it is asked, it answers with the median cost of a publish in its next cycles."""
    costs: list[int] = []

    def publish_all() -> None:
        value, began = math.sin(controller.cycle / 500), time.perf_counter_ns()
        for each in publish:
            each(value)
        costs.append(time.perf_counter_ns() - began)
        if len(costs) == _CYCLES:
            if is_asked:
                asked.send(statistics.median(costs) / len(publish))
            is_asked[:] = [asked.recv()] if asked.poll() else []
            costs.clear()

    is_asked: list[Any] = []
    with shmbus.Bus(name, via=via) as bus, shmbus.Controller(bus, "rig", period=0.001) as controller:
        publish = [bus.publisher(topic).publish for topic in _TOPICS]
        controller.run(write_outputs=publish_all)


def _dispatch(name: str) -> None:
    with shmbus.Bus(name) as bus:
        shmbus.Dispatcher(bus, "main").run()


def _log(name: str) -> None:
    with shmbus.Bus(name) as bus:
        for _ in bus.subscribe("axis.*"):
            pass


def _film(name: str) -> None:
    image = np.add.outer(np.arange(1080), np.arange(1920)).astype(np.uint8)[..., None].repeat(3, 2)
    with shmbus.Bus(name) as bus:
        frames = bus.publisher("camera", pool=4)
        for number in itertools.count():
            image[number % 1080] ^= 255
            frames.publish(image)
            time.sleep(1 / 30)


@contextmanager
def _process(core: int, work: Callable[..., None], *arguments: Any) -> Iterator[None]:
    def run() -> None:
        os.sched_setaffinity(0, [CORES[core]])
        work(*arguments)

    process = fork.Process(target=run)
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


@contextmanager
def _plant(via: str | None) -> Iterator[tuple[str, Connection]]:
    """The controller has a core to itself."""
    ours, theirs = fork.Pipe()
    with new_bus_name() as name, ExitStack() as stack:
        for work in (_log, _film, *[_dispatch] * bool(via)):
            stack.enter_context(_process(1, work, name))
        stack.enter_context(_process(0, _control, name, via, theirs))
        yield name, ours


_LIVE = {
    "trends": f"body:not(.stale) .chart:nth-child({len(_TOPICS)}) .plot[aria-label^='From']",
    "topics": "body:not(.stale) #pictures canvas[width='640']",
}


class _Watchers(NamedTuple):
    server: psutil.Process
    debuggers: dict[str, str]  # by view


@contextmanager
def _server(name: str) -> Iterator[tuple[psutil.Process, str]]:
    """With its address. What is started in the block shares its core."""
    command = [sys.executable, "-m", "shmbus", "web", "--bus", name, "--listen", "0", "--trend", "axis.*"]
    with ExitStack() as stack:
        os.sched_setaffinity(0, [CORES[1]])
        stack.callback(os.sched_setaffinity, 0, CORES)
        server = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        stack.callback(server.terminate)
        assert server.stderr
        yield psutil.Process(server.pid), re.findall(r"http://\S+", server.stderr.readline())[0]


@contextmanager
def _page(name: str) -> Iterator[None]:
    """With one tab on the eight trends, and one on the camera."""
    with _server(name) as (_, address), chromium() as browser:
        for view, live in _LIVE.items():
            tab = browser.new_page(viewport={"width": 1280, "height": 1600})
            tab.goto(f"{address}#{view}")
            tab.locator(live).wait_for()
        yield


@contextmanager
def _unattended_page(name: str) -> Iterator[_Watchers]:
    with _server(name) as (server, address), ExitStack() as stack:
        debuggers = {view: stack.enter_context(unattended(f"{address}#{view}")) for view in _LIVE}
        _sizes(watchers := _Watchers(server, debuggers))
        yield watchers


def _publish_cost(via: str | None, *, with_page: bool) -> float:
    with _plant(via) as (name, controller), ExitStack() as stack:
        if with_page:
            stack.enter_context(_page(name))
        controller.send(None)
        cost: float = controller.recv()
    return cost


def _memory() -> Figures:
    figures, began = Figures(), time.monotonic()
    with _plant("main") as (name, _), _unattended_page(name) as watchers:
        for minutes in _MINUTES:
            time.sleep(began + 60 * minutes - time.monotonic())
            figures |= {f"{what} after {minutes} min": size / 2**20 for what, size in _sizes(watchers).items()}
    return dict(sorted(figures.items(), key=lambda item: item[0].partition(" after")[0]))


def _sizes(watchers: _Watchers) -> dict[str, float]:
    """Of tabs that are live, and after a collection, since garbage comes and goes."""
    tabs = 0.0
    with sync_playwright() as playwright:
        for view, debugger in watchers.debuggers.items():
            browser = playwright.chromium.connect_over_cdp(debugger)
            tab = browser.contexts[0].pages[0]
            tab.locator(_LIVE[view]).wait_for()
            session = tab.context.new_cdp_session(tab)
            session.send("HeapProfiler.collectGarbage")
            processes = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]
            tabs += sum(
                psutil.Process(each["id"]).memory_info().rss for each in processes if each["type"] == "renderer"
            )
            browser.close()  # which only detaches
    return {"server": watchers.server.memory_info().rss, "tabs": tabs}


def comparisons() -> list[Comparison]:
    routes, (early, late) = {"via a dispatcher": "main", "direct": None}, _MINUTES
    return [
        Comparison(
            "page",
            "A controller's publish, with eight 1 kHz topics and a camera",
            "ns",
            {
                f"{route}, {'on the' if with_page else 'no'} page": partial(_publish_cost, via, with_page=with_page)
                for route, via in routes.items()
                for with_page in (True, False)
            },
            [Target(f"{route}, on the page", "<=", 1.1, f"{route}, no page") for route in routes],
            max_rounds=7,
        ),
        Comparison(
            "page-rss",
            "Memory of that page",
            "MB",
            {"page": _memory},
            [
                Target(f"page, {what} after {late} min", "<=", 1.1, f"page, {what} after {early} min")
                for what in ("server", "tabs")
            ],
            max_rounds=1,
        ),
    ]
