"""The web application. No request names a file of the run: each gives numbers, which are checked."""

from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, TypeVar

import shapely
from pydantic import BaseModel, TypeAdapter, ValidationError
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp
from xstatic.pkg import leaflet

from energies.errors import InputError
from roadfield.commands import REVIEWED_MAP
from roadfield.review.decisions import Decision, Fix, Trial, Undo
from roadfield.review.rasters import GRID_ZOOM, PROBABILITY_ZOOMS, Imagery, probability_tile, tile_window
from roadfield.review.run import RunUnderReview
from tiler.locations import redacted

_PAGE = Path(__file__).with_name("page")
_TILE = "{zoom:int}/{column:int}/{row:int}"
_OLD_ROAD_ZOOMS = (GRID_ZOOM - 4, GRID_ZOOM + 6)
# A tile's URL holds the token, so what a browser keeps is never taken for another run's.
_CACHED = {"Cache-Control": "private, max-age=86400, immutable"}

Body = TypeVar("Body")


class _Writing(BaseModel):
    format: Literal[".gpkg", ".geojson", ".parquet", ".fgb", ".osc", ".osm"]
    reviewed_only: bool = False
    overwrite: bool = False

    @property
    def name(self) -> str:
        return REVIEWED_MAP + self.format


def application(run: RunUnderReview) -> ASGIApp:
    """Return the application that serves `run`. A `Guard` must tell it who is asking."""
    routes = [
        Route("/run", _describe),
        Route("/updates", _updates),
        Route("/decisions", _posted(list[Decision], RunUnderReview.decide), methods=["POST"]),
        Route("/undo", _posted(list[Undo], RunUnderReview.undo), methods=["POST"]),
        Route("/roads", _posted(Fix, RunUnderReview.draw), methods=["POST"]),
        Route("/trial", _posted(Trial, lambda run, trial, _: run.trial(trial)), methods=["POST"]),
        Route("/consequences/{fid:int}", _consequences),
        Route("/outcome", _outcome),
        Route("/write", _posted(_Writing, _write), methods=["POST"]),
        Route("/download", _download),
        Route("/overview", _overview),
        Route(f"/imagery/{_TILE}", lambda request: _imagery(request, _run(request).imagery)),
        Route(f"/before/{_TILE}", lambda request: _imagery(request, _run(request).earlier)),
        Route(f"/probability/{_TILE}", _probability),
        Route(f"/old/{_TILE}", _old_roads),
        Mount("/page", StaticFiles(directory=_PAGE)),
        Mount("/leaflet", StaticFiles(directory=leaflet.BASE_DIR)),
    ]
    handlers: dict[Any, Any] = dict.fromkeys([InputError, OSError], _explain)
    app = Starlette(routes=[Route("/", _page), Mount("/{token}", routes=routes)], exception_handlers=handlers)
    app.state.run = run
    return app


def _page(request: Request) -> Response:
    return HTMLResponse((_PAGE / "index.html").read_text("utf-8").replace("{token}", request.state.token))


def _describe(request: Request) -> Response:
    return JSONResponse(_run(request).describe(request.state.reviewer) | {"old_road_zooms": _OLD_ROAD_ZOOMS})


def _updates(request: Request) -> Response:
    since, page, group = (request.query_params.get(name, "")[:100] for name in ("since", "page", "group"))
    return JSONResponse(
        _run(request).updates(int(since) if since.isdecimal() else 0, page, request.state.reviewer, group)
    )


def _posted(
    kind: type[Body], act: Callable[[RunUnderReview, Body, str], object]
) -> Callable[[Request], Awaitable[Response]]:
    """Return the endpoint that checks a request's JSON, and then acts on it in the reviewer's name."""
    adapter = TypeAdapter(kind)

    async def endpoint(request: Request) -> Response:
        try:
            body = adapter.validate_json(await request.body())
        except ValidationError as error:
            raise HTTPException(400, _fault_of(error)) from None
        return JSONResponse(await run_in_threadpool(act, _run(request), body, request.state.reviewer))

    return endpoint


def _fault_of(error: ValidationError) -> str:
    first = error.errors()[0]
    return f"The request is wrong at {'.'.join(map(str, first['loc'])) or 'its start'}: {first['msg']}."


def _outcome(request: Request) -> Response:
    return JSONResponse(_run(request).outcome(request.query_params.get("reviewed_only") == "true"))


def _write(run: RunUnderReview, writing: _Writing, reviewer: str) -> dict[str, Any]:
    path = run.path / writing.name
    if path.exists() and not writing.overwrite:
        return {"exists": str(path)}
    warnings = run.write(path, writing.reviewed_only, writing.overwrite)
    run.write_report()
    return {"written": str(path), "warnings": warnings}


def _download(request: Request) -> Response:
    try:
        writing = _Writing.model_validate(dict(request.query_params))
    except ValidationError as error:
        raise HTTPException(400, _fault_of(error)) from None
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(TemporaryDirectory(prefix="roadfield-")))
        _run(request).write(scratch / writing.name, writing.reviewed_only, overwrite=False)
        if len(list(scratch.iterdir())) > 1:
            raise InputError("The edits are too many for one changeset. Write them to the run's folder, in parts.")
        return FileResponse(
            scratch / writing.name, filename=writing.name, background=BackgroundTask(cleanup.pop_all().close)
        )


def _overview(request: Request) -> Response:
    if (overview := _run(request).overview) is None:
        raise HTTPException(404)
    return Response(overview.jpeg, media_type="image/jpeg", headers=_CACHED)


def _consequences(request: Request) -> Response:
    return JSONResponse(_run(request).consequences(request.path_params["fid"]))


def _imagery(request: Request, imagery: Imagery | None) -> Response:
    if imagery is None:
        raise HTTPException(404)
    return Response(imagery.tile(*_tile(request, imagery.zooms)), media_type="image/jpeg", headers=_CACHED)


def _probability(request: Request) -> Response:
    picture = probability_tile(_run(request).mosaic, *_tile(request, PROBABILITY_ZOOMS))
    return Response(picture, media_type="image/png", headers=_CACHED)


def _old_roads(request: Request) -> Response:
    old_roads = _run(request).old_roads
    zoom, column, row = _tile(request, _OLD_ROAD_ZOOMS)
    half_a_screen_pixel = 0.5 * 2.0 ** (GRID_ZOOM - zoom)
    lines = shapely.simplify(old_roads.near(tile_window(zoom, column, row)), half_a_screen_pixel)
    return JSONResponse([line for parts in old_roads.placement.polylines(lines) for line in parts], headers=_CACHED)


def _tile(request: Request, zooms: tuple[int, int]) -> tuple[int, int, int]:
    """Return the zoom level, column and row that a request names, if the run has such a tile."""
    zoom, column, row = (request.path_params[name] for name in ("zoom", "column", "row"))
    extent = _run(request).mosaic.grid.window
    in_range = zooms[0] <= zoom <= zooms[1] and max(column, row) < max(extent.shape)
    if not (in_range and tile_window(zoom, column, row) & extent):
        raise HTTPException(404)
    return zoom, column, row


def _run(request: Request) -> RunUnderReview:
    request.app.state.run.require_same_run()
    return request.app.state.run


def _explain(request: Request, error: Exception) -> Response:
    return PlainTextResponse(redacted(str(error)), 409)
