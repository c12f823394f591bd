"""What `serve` answers until a database has been begun."""

from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse

from neurojoint.populate.status import empty_status
from neurojoint.web.guard import Hosts

_TEXT = "There is no database yet. The pages appear once `neurojoint ingest` has begun one."
_PAGE = f'<!doctype html><title>neurojoint</title><meta http-equiv="refresh" content="3"><p>{_TEXT}</p>'


def create_vacant_app(hosts: Hosts) -> FastAPI:
    async def answer(request: Request) -> Response:
        path = request.scope["path"]
        if not hosts.allow(request.headers.get("host", "")):
            return Response("This server does not answer to that name.\n", 400, media_type="text/plain")
        if path == "/health":
            return JSONResponse({"status": "ok"})
        if path == "/api/v1/status":
            return JSONResponse(empty_status())
        if path.startswith("/api/v1/rows/"):
            return JSONResponse({"rows": [], "next": None, "caveats": None})
        if path in ("/", "/units", "/jobs", "/schema"):
            return HTMLResponse(_PAGE)
        return JSONResponse({"error": _TEXT}, 404)

    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.add_route("/{path:path}", answer, methods=["GET"])
    return app
