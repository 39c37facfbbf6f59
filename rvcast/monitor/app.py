"""The web application: its routes, and how it answers a mistake."""

import hashlib
from collections.abc import Awaitable, Callable
from functools import partial

from fastapi import FastAPI, Request, Security
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse, PlainTextResponse, Response
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from rvcast.monitor import access, api, metrics
from rvcast.monitor.pages import books, model, operations, record, risk, today
from rvcast.monitor.pages.moment import Asked, Visit, chosen_moment
from rvcast.monitor.rendering import PLOTLY, STATIC, render
from rvcast.monitor.schemas import Health, Problem
from rvcast.monitor.source import Source, Views
from rvcast.pipeline.common.errors import RvcastError, UsageError
from rvcast.pipeline.workspace.folder import Workspace

PAGES = {
    "/": ("Today", "today.html", today.build),
    "/risk": ("Risk", "risk.html", risk.build),
    "/model": ("Model", "model.html", model.build),
    "/record": ("Track record", "record.html", record.build),
    "/operations": ("Operations", "operations.html", operations.build),
    "/books": ("Books", "books.html", books.build),
}


def create_app(workspace: Workspace, token: str | None = None) -> FastAPI:
    """Build the application. Routes under /_/ serve the pages alone, and may change."""
    app, source = _documented(token), Source(workspace)
    app.include_router(api.router(source))
    for mistake in (RvcastError, RequestValidationError, HTTPException):
        app.add_exception_handler(mistake, partial(_explain, workspace))

    @app.middleware("http")
    async def guard(request: Request, serve: Callable[[Request], Awaitable[Response]]) -> Response:
        response = access.refusal(request.headers, token) or await serve(request)
        response.headers.update(access.HEADERS | {"Cache-Control": "no-cache"})
        return response

    def page(request: Request) -> HTMLResponse:
        return HTMLResponse(_page(source, request))

    for path in PAGES:
        app.get(path, include_in_schema=False)(page)

    @app.head("/healthz", include_in_schema=False)
    @app.get("/healthz", responses={503: {"model": Health, "description": "There is a problem."}})
    def healthz(response: Response) -> Health:
        """List the problems that `rvcast status` reports."""
        problems = [Problem.model_validate(it, from_attributes=True) for it in source.problems()]
        response.status_code = 503 if problems else 200
        return Health(healthy=not problems, problems=problems)

    @app.get("/metrics", response_class=PlainTextResponse)
    def prometheus_metrics() -> Response:
        """Give the gauges in Prometheus's text format."""
        return Response(metrics.exposition(source), media_type=metrics.CONTENT_TYPE)

    @app.get("/_/pulse", include_in_schema=False)
    def pulse() -> str:
        return _pulse(source)

    @app.get("/_/plotly.js", include_in_schema=False)
    def plotly() -> FileResponse:
        return FileResponse(PLOTLY, media_type="text/javascript")

    app.mount("/_/static", StaticFiles(directory=STATIC))
    return app


def _documented(token: str | None) -> FastAPI:
    """Make an application that serves its OpenAPI schema, with the token if one is asked for."""
    return FastAPI(
        title="rvcast",
        summary="Joint intraday forecasts of realized variance. Every route only reads.",
        version="1",
        generate_unique_id_function=lambda route: route.name,
        # This only declares the token: `access.refusal` checks it.
        dependencies=[Security(HTTPBearer(auto_error=False))] if token else [],
        # FastAPI's own documentation pages would load scripts from the internet.
        docs_url=None,
        redoc_url=None,
    )


def _pulse(source: Source) -> str:
    """Make a token that changes whenever a page might: with a write, the health, or the minute."""
    problems = [(problem.book, problem.kind) for problem in source.problems()]
    state = source.version(), problems, f"{source.now():%F %R}"
    return hashlib.sha256(repr(state).encode()).hexdigest()[:16]


def _page(source: Source, request: Request) -> str:
    title, template, build = PAGES[request.url.path]
    query, settings = request.query_params, source.workspace.settings
    # Taken first, so that a write during the request is fetched again rather than missed.
    pulse, now = _pulse(source), source.now()
    with source.views() as views:
        data = views.book(query.get("book") or _first_book(views))
        asked = Asked.by(query, data)
        moment = chosen_moment(data, asked)
        return render(
            template,
            **build(Visit(data, query, asked, moment, now)),
            asked=asked,
            moment=moment,
            title=title,
            path=request.url.path,
            pages={path: page[0] for path, page in PAGES.items()},
            books=list(settings.books),
            simulated=settings.simulated,
            data=data,
            query=query,
            now=now,
            pulse=pulse,
            problems=source.problems(),
            warnings=source.warnings(),
        )


def _first_book(views: Views) -> str:
    """Name the first book that has bars, if any has."""
    names = list(views.workspace.settings.books)
    if len(names) == 1:
        return names[0]
    filled = set(views.frame("SELECT DISTINCT book FROM daily_rv")["book"])
    return next((name for name in names if name in filled), names[0])


def _explain(workspace: Workspace, request: Request, error: Exception) -> Response:
    headers = None
    if isinstance(error, HTTPException):
        status, message, headers = error.status_code, f"{error.detail}.", error.headers
    elif isinstance(error, RequestValidationError):
        status = 400
        message = " ".join(f"{each['loc'][-1]}: {each['msg']}." for each in error.errors())
    else:
        status, message = 400 if isinstance(error, UsageError) else 503, str(error)
    if request.url.path.startswith(("/api/", "/healthz", "/metrics", "/_/")):
        return JSONResponse({"error": message}, status, headers)
    page = render("error.html", message=message, simulated=workspace.settings.simulated)
    return HTMLResponse(page, status, headers)
