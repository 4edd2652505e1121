"""The web application. No request names a file of the run: each gives numbers, which are checked."""

from pathlib import Path

import shapely
from pydantic import TypeAdapter, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp
from xstatic.pkg import leaflet

from energies.errors import InputError
from roadfield.review.decisions import Decision
from roadfield.review.guard import Guard
from roadfield.review.rasters import GRID_ZOOM, PROBABILITY_ZOOMS, probability_tile, tile_window
from roadfield.review.run import RunUnderReview
from tiler.locations import redacted

_PAGE = Path(__file__).with_name("page")
_TILE = "{zoom:int}/{column:int}/{row:int}"
_OLD_ROAD_ZOOMS = (GRID_ZOOM - 4, GRID_ZOOM + 6)
# A tile's URL holds the token, so what a browser keeps is never taken for another run's.
_CACHED = {"Cache-Control": "private, max-age=86400, immutable"}
_DECISIONS = TypeAdapter(list[Decision])


def application(run: RunUnderReview, token: str, port: int) -> ASGIApp:
    """Return the application that serves `run` to requests for `port` on loopback that carry `token`."""
    routes = [
        Route("/run", _describe),
        Route("/decisions", _decide, methods=["POST"]),
        Route("/consequences/{fid:int}", _consequences),
        Route(f"/imagery/{_TILE}", _imagery),
        Route(f"/probability/{_TILE}", _probability),
        Route(f"/old/{_TILE}", _old_roads),
        Mount("/page", StaticFiles(directory=_PAGE)),
        Mount("/leaflet", StaticFiles(directory=leaflet.BASE_DIR)),
    ]
    app = Starlette(
        routes=[Route("/", _page), Mount(f"/{token}", routes=routes)], exception_handlers={InputError: _explain}
    )
    app.state.run = run
    app.state.token = token
    return Guard(app, token, port)


def _page(request: Request) -> Response:
    return HTMLResponse((_PAGE / "index.html").read_text("utf-8").replace("{token}", request.app.state.token))


def _describe(request: Request) -> Response:
    return JSONResponse(_run(request).describe() | {"old_road_zooms": _OLD_ROAD_ZOOMS})


async def _decide(request: Request) -> Response:
    try:
        decisions = _DECISIONS.validate_json(await request.body())
    except ValidationError:
        raise HTTPException(400, "Send a JSON list of decisions, each with fid, id, accept and reviewed.") from None
    await run_in_threadpool(_run(request).decide, decisions)
    return JSONResponse({"stored": len(decisions)})


def _consequences(request: Request) -> Response:
    return JSONResponse(_run(request).consequences(request.path_params["fid"]))


def _imagery(request: Request) -> Response:
    imagery = _run(request).imagery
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
    return request.app.state.run


def _explain(request: Request, error: Exception) -> Response:
    return PlainTextResponse(redacted(str(error)), 409)
