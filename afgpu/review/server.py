"""The review page's server, which listens on this machine alone."""

import base64
import hashlib
import json
import math
import os
import secrets
import socket
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import uvicorn
from filelock import FileLock, Timeout
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp

from afgpu.analysis.options import ScoreOptions
from afgpu.archive.corrected import CorrectedFolder
from afgpu.archive.rescoring import Scoring
from afgpu.archive.tables import NAMES
from afgpu.datasets.corrections import CorrectionsFile
from afgpu.errors import AfgpuError, UsageError
from afgpu.io.atomic import check_output
from afgpu.io.discover import survey
from afgpu.review import model_process
from afgpu.review.guard import Guard
from afgpu.review.model_process import ModelProcess
from afgpu.review.service import ReviewService

_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number


def _span(given: Any) -> tuple[float, float]:
    return _finite(given["start"]), _finite(given["end"])


def _api(name: str, method: str, answer: Callable[[Any], Any]) -> Route:
    """``answer`` is given the query, or the JSON that was posted."""

    async def respond(request: Request) -> Response:
        try:
            given = await request.json() if method == "POST" else request.query_params
            body, status = await run_in_threadpool(answer, given), 200
        except AfgpuError as error:
            body, status = {"error": str(error)}, 400
        except OSError as error:
            body, status = {"error": f"{error.strerror or error}"}, 500
        except (ValueError, LookupError, TypeError):
            body, status = {"error": "the request is malformed"}, 400
        text = json.dumps(body, separators=(",", ":"))
        return Response(text, status, media_type="application/json")

    return Route(f"/api/{name}", respond, methods=[method])


def _file(address: str, file: Path) -> Route:
    return Route(address, lambda _: Response(file.read_bytes(), media_type=_TYPES[file.suffix]))


def _page(html: str) -> Response:
    """A report has its script and style inside it. Only that very script may run."""
    script = html.rpartition("<script>")[2].partition("</script>")[0]
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    allowed = f"script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data:"
    policy = f"default-src 'none'; {allowed}; frame-ancestors 'none'"
    return Response(html, headers={"Content-Security-Policy": policy}, media_type="text/html")


def application(service: ReviewService, token: str) -> ASGIApp:
    """Return the web application, all of whose addresses begin with the secret ``token``."""
    routes = [
        _api(
            "archive",
            "GET",
            lambda q: service.archive(
                int(q.get("offset", 0)), q.get("query", ""), q.get("order", "doubt")
            ),
        ),
        _api(
            "recording",
            "GET",
            lambda q: service.recording(
                int(q["id"]) if "id" in q else service.number_of(q["record"])
            ),
        ),
        _api(
            "overview",
            "GET",
            lambda q: service.overview(int(q["id"]), *_span(q), int(q["columns"])),
        ),
        _api(
            "strip",
            "GET",
            lambda q: service.strip(int(q["id"]), list(map(int, q["leads"].split(","))), *_span(q)),
        ),
        _api(
            "twelve",
            "GET",
            lambda q: service.twelve_leads(int(q["id"]), _finite(q["start"]), _finite(q["gain"])),
        ),
        _api("atrial", "GET", lambda q: service.atrial(int(q["id"]), int(q["lead"]), *_span(q))),
        _api("why", "GET", lambda q: service.why(int(q["id"]), _finite(q["time"]))),
        _api("correct", "POST", lambda q: service.correct(int(q["id"]), q["changes"])),
        _api("undo", "POST", lambda q: service.undo(int(q["id"]))),
        _api("tables", "POST", lambda _: service.write_tables()),
        Route("/overview", lambda _: _page(service.overview_page())),
        _file("/", _STATIC / "index.html"),
        *(_file(f"/{file.name}", file) for file in _STATIC.iterdir() if file.suffix in _TYPES),
    ]
    return Guard(Starlette(routes=[Mount(f"/{token}", routes=routes)]), token)


@contextmanager
def opened_review(
    path: Path, out: Path | None, options: ScoreOptions, reviewer: str = ""
) -> Iterator[ReviewService]:
    """Open a folder for review, or score a recording into one. Keep corrected tables current."""
    if path.is_dir() and not (path / "run.json").is_file():
        raise UsageError(f"{path} holds no results; name one recording, or run afgpu score first")
    out = out or (path if path.is_dir() else Path()) / "corrections.csv"
    check_output(out, path, *(path / f"{name}.csv" for name in NAMES))
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        locked = FileLock(out.with_name(f".{out.name}.lock"), timeout=0).acquire()
    except Timeout as error:
        raise UsageError(f"{out} is in use by another review; choose another --out") from error
    with (
        locked,
        closing(ModelProcess()) as model,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
    ):
        CorrectionsFile(out).check_writable()
        folder = path if path.is_dir() else Path(scratch, "results")
        if not path.is_dir():
            survey([path], options.beats)
            model.call(model_process.score_into, Scoring(options), path, folder)
        service = ReviewService(
            CorrectedFolder(folder, out), options, model, Path(scratch), reviewer
        )
        if len(service.records) == 1:
            service.opened(0)  # so that a fault in it is reported here
        yield service
        if service.results.has_tables() and not service.results.has_tables(current=True):
            service.write_tables()


def serve(service: ReviewService, port: int, announce: Callable[[str], None]) -> None:
    """Serve the page until interrupted. ``announce`` is given the address once it answers."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise UsageError(
            f"port {port} cannot be used ({os.strerror(error.errno or 0)}); choose another --port"
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer waits 40 ms
    token = secrets.token_urlsafe(24)
    config = uvicorn.Config(
        application(service, token),
        log_level="error",
        lifespan="off",
        ws="none",
        proxy_headers=False,
        timeout_graceful_shutdown=2,
    )
    with listener, suppress(KeyboardInterrupt):
        announce(f"http://127.0.0.1:{listener.getsockname()[1]}/{token}/")
        uvicorn.Server(config).run([listener])
