"""A site's pages and its API, on FastAPI. The API begins with the code in docs/guides/api.md.

Only the servers' processes import FastAPI, so the tests can be collected without it.
"""

import asyncio
from typing import Annotated

from tests.apps.guides import DOMAIN, block

TOKEN, OTHERS_TOKEN = "a-token-of-ada", "a-token-of-bob"
CONNECTIONS, QUERY_S, SEARCH_S = 4, 0.02, 0.3

_PAGE = """\
<!doctype html>
<link rel="icon" href="data:,">
<h1>Page {number}</h1>
<p id="cookie">{cookie}</p>
<img src="/picture.svg?page={number}">
<a href="/page/{following}">Next</a>
<form method="post" action="/greeting"><input name="name"><button>Send</button></form>
<script>
async function call(method, token, note) {{
    const headers = {{"Authorization": `Bearer ${{token}}`, "Content-Type": "application/json"}};
    const body = note ? JSON.stringify({{note}}) : null;
    const response = await fetch("https://api.{domain}/notes", {{method, headers, body}});
    return [response.status, await response.json()];
}}
</script>
"""


def _with_database(app):
    """Adds a search that anyone may use. Every query needs one of the few connections."""
    connections = asyncio.Semaphore(CONNECTIONS)

    async def query(duration_s=QUERY_S):
        async with connections:
            await asyncio.sleep(duration_s)

    @app.get("/search")
    async def search():
        await query(SEARCH_S)
        return []

    return query


def api():
    from fastapi import Body, Depends, Request

    guide = {"find_account": {TOKEN: "ada", OTHERS_TOKEN: "bob"}.get}
    exec(block("api", "python"), guide)
    app, account, notes = guide["app"], Depends(guide["account"]), []
    query = _with_database(app)

    @app.get("/notes", dependencies=[account])
    async def read():
        await query()
        return notes

    @app.put("/notes", dependencies=[account], status_code=201)
    async def add(note: Annotated[str, Body(embed=True)], request: Request):
        await query()
        notes.append(note)
        return {"from": request.client.host, "by": request.url.scheme}

    return app


def pages():
    from fastapi import FastAPI, Request
    from fastapi.responses import HTMLResponse, Response

    app = FastAPI()
    query = _with_database(app)

    @app.get("/page/{number}")
    async def page(number: int, request: Request):
        """Shows whether the browser has kept an ordinary cookie from an earlier page."""
        await query()
        cookie = "kept" if "seen" in request.cookies else "none"
        text = _PAGE.format(number=number, following=number + 1, cookie=cookie, domain=DOMAIN)
        return HTMLResponse(text, headers={"Set-Cookie": "seen=1; Secure; SameSite=None"})

    @app.get("/picture.svg")
    async def picture():
        svg = '<svg xmlns="http://www.w3.org/2000/svg" width="8" height="8"/>'
        return Response(svg, media_type="image/svg+xml")

    @app.post("/greeting")
    async def greeting(request: Request):
        await query()
        return HTMLResponse(f"<h1>Hello, {(await request.body()).decode().partition('=')[2]}</h1>")

    return app
