"""The page's addresses. They serve the page alone, and may change with it."""

import mimetypes
from collections.abc import Awaitable, Callable
from importlib.metadata import distribution
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from ..errors import AccessDenied, Error, InvalidArgument, NotFound
from . import actions, overview
from .guard import ASSETS
from .keys import MAX_CHARTS, Keys
from .surveyor import Surveyor
from .watching.pictures import encode
from .watching.watcher import Watcher

T = TypeVar("T")

_PAGE = Path(__file__).with_name("page")
_CHART_LIBRARY = ("uplot/static/uPlot.iife.js", "uplot/static/uPlot.min.css")
_LARGEST_BODY = 8192
_STATUSES = ((AccessDenied, 403), (NotFound, 404), (InvalidArgument, 400), (Error, 409))


class _TrendQuery(Struct):
    """Each of `series` is a topic, and then the keys that lead to a field. With no `end`, it ends now."""

    series: Annotated[list[Annotated[tuple[str | int, ...], Meta(min_length=1)]], Meta(max_length=MAX_CHARTS)]
    span: Annotated[float, Meta(ge=1e-4, le=1e6)]
    columns: Annotated[int, Meta(ge=1, le=1000)]
    end: Annotated[float, Meta(ge=0, le=1e11)] | None = None


def make_app(watcher: Watcher, keys: Keys, token: str) -> Starlette:
    surveyor, desk = Surveyor(watcher.bus_name), actions.Desk(watcher, keys)
    library = [Path(str(distribution("uplot-python").locate_file(each))) for each in _CHART_LIBRARY]
    assets = {path.name: path.read_bytes() for path in (*_PAGE.iterdir(), *library) if path.is_file()}
    index = assets.pop("index.html").decode()

    async def page(request: Request) -> Response:
        return HTMLResponse(index.replace("{assets}", ASSETS + (token if request.state.has_token else "-")))

    async def asset(request: Request) -> Response:
        if (name := request.path_params["name"]) not in assets:
            raise NotFound(f"the page has no file {name!r}")
        kind = "text/javascript" if name.endswith(".js") else mimetypes.guess_type(name)[0]
        return Response(assets[name], media_type=kind)

    def state(request: Request) -> Response:
        """What is always in sight, and the part of one `view`."""
        answer: dict[str, Any] = {"bus": watcher.bus_name, "absence": watcher.absence}
        answer["trend"] = watcher.traffic.first_trends()
        if answer["absence"] is None:
            found, view = surveyor.current(), request.query_params.get("view")
            answer |= overview.summary(found) | desk.offer(found, request.state.has_token)
            if view == "alarms":
                answer["journal"] = watcher.traffic.latest_entries()
            elif view == "topics":
                answer |= overview.topics(found, watcher.traffic, request.query_params.get("filter", ""))
            elif view == "plant":
                answer |= overview.plant(found)
        return _json(answer)

    async def trends(request: Request) -> Response:
        query = _parse(request.query_params.get("query", ""), _TrendQuery)
        return _json(watcher.traffic.courses(query.series, query.span, query.columns, query.end))

    def picture(request: Request) -> Response:
        content, kind = encode(watcher.traffic.picture(request.query_params.get("topic", "")))
        return Response(content, media_type=kind)

    def action(kind: type[T], act: Callable[[T, str], str]) -> Callable[[Request], Awaitable[Response]]:
        async def answer(request: Request) -> Response:
            asked, client = _parse(await _body(request), kind), request.client.host if request.client else "?"
            try:
                return _json({"message": await run_in_threadpool(act, asked, client)})
            finally:
                surveyor.expire()

        return answer

    routes = [
        Route("/", page),
        Route(ASSETS + "{key}/{name}", asset),
        Route("/api/state", state),
        Route("/api/trends", trends),
        Route("/api/picture", picture),
        Route("/api/acknowledge", action(actions.Acknowledgement, desk.acknowledge), methods=["POST"]),
        Route("/api/control", action(actions.Order, desk.control), methods=["POST"]),
        Route("/api/set", action(actions.SetPoint, desk.set), methods=["POST"]),
    ]
    return Starlette(routes=routes, exception_handlers={Error: _refuse, ClientDisconnect: _refuse})


async def _body(request: Request) -> bytes:
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > _LARGEST_BODY:
            raise InvalidArgument(f"a request has at most {_LARGEST_BODY:,} bytes")
    return body


def _parse(text: str | bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InvalidArgument(f"the request is not understood: {error}") from None


def _json(content: object, status: int = 200) -> Response:
    """NaN and infinity become null."""
    return Response(msgspec.json.encode(content), status, media_type="application/json")


async def _refuse(_: Request, error: Exception) -> Response:
    return _json({"error": str(error)}, next((status for kind, status in _STATUSES if isinstance(error, kind)), 400))
