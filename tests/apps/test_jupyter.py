"""JupyterLab in Chromium, set up as docs/guides/jupyter.md says."""

import json
import os
import re

import pytest

from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import MODULE
from tests.apps.deployment import CAFE, TRAIN, deployed
from tests.apps.floods import Traffic
from tests.apps.guides import DOMAIN, block
from tests.apps.servers import Servers, require_modules
from tests.support.wire import request

pytestmark = [pytest.mark.apps, pytest.mark.alone, pytest.mark.network]

HOST, PASSWORD = f"lab.{DOMAIN}", "correct horse"
FORM = ["Content-Type: application/x-www-form-urlencoded", "Cookie: _xsrf=00"]
GUESSES = Traffic(HOST, request(HOST, "/login", "POST", FORM, b"_xsrf=00&password=guess"), rate=40)

FOR_TESTS = """
from argon2 import PasswordHasher

# Jupyter's own hash would use every core. This one takes one, for about a tenth of a second.
hasher = PasswordHasher(memory_cost=10240, time_cost=20, parallelism=1)
c.PasswordIdentityProvider.hashed_password = "argon2:" + hasher.hash({password!r})
c.ServerApp.allow_root = True
c.ServerApp.jpserver_extensions = {{"jupyter_lsp": False}}
c.LabApp.open_browser = False
c.LabApp.news_url = None
c.LabApp.check_for_updates_class = "jupyterlab.NeverCheckForUpdate"
c.LabApp.extension_manager = "readonly"
"""
NOTEBOOK = {
    "nbformat": 4,
    "nbformat_minor": 5,
    "metadata": {"kernelspec": {"name": "python3", "display_name": "Python 3"}},
    "cells": [],
}


@pytest.fixture
def site():
    require_modules("jupyterlab")
    with Servers() as servers:
        home, port = servers.folder, free_port()
        (home / "notes.ipynb").write_text(json.dumps(NOTEBOOK))
        settings = home / ".jupyter/lab/user-settings/@jupyterlab/apputils-extension"
        settings.mkdir(parents=True)
        (settings / "notification.jupyterlab-settings").write_text(
            json.dumps({"fetchNews": "false", "checkForUpdates": False})
        )
        (home / ".jupyter/jupyter_server_config.py").write_text(
            block("jupyter", "python", {"8888": port}) + FOR_TESTS.format(password=PASSWORD)
        )
        environment = {"HOME": str(home), "PATH": os.environ["PATH"]}
        servers.start("jupyter", port, *MODULE, "jupyterlab", cwd=home, env=environment)
        with deployed("jupyter", {"8888": port}) as site:
            yield site


class Notebook:
    def __init__(self, page):
        self._page, self._cells_run = page, 0
        page.goto(f"https://{HOST}/lab/tree/notes.ipynb")
        page.fill("[name=password]", PASSWORD)
        self._load(lambda: page.click("#login_submit"))

    def reload(self):
        self._load(self._page.reload)

    def _load(self, navigate):
        with self.connecting():
            navigate()
        # The status bar names the kernel's state too, but only while the notebook has the focus.
        self._page.wait_for_selector(".jp-Notebook-ExecutionIndicator[data-status=idle]")

    def connecting(self):
        """Its block ends once the page has opened a new connection to the kernel."""
        return self._page.expect_websocket(lambda opened: "/api/kernels/" in opened.url)

    def run(self, code):
        """Runs the code in the next cell, and returns its value as shown."""
        cell = self._page.locator(".jp-Notebook .jp-CodeCell").nth(self._cells_run)
        self._cells_run += 1
        cell.get_by_role("textbox").fill(code)
        cell.get_by_role("textbox").press("Shift+Enter")
        return (
            cell.locator(".jp-OutputArea-output", has_text=re.compile(r"\S")).inner_text().strip()
        )

    def save(self):
        def is_save(response):
            return response.request.method == "PUT" and "/contents/notes.ipynb" in response.url

        with self._page.expect_response(is_save) as saved:
            self._page.keyboard.press("Control+s")
        return saved.value.status


def test_a_kernel_keeps_running_while_the_address_changes(site, conditions):
    with site.browser() as page:
        notebook = Notebook(page)
        assert notebook.run("total = 40; total") == "40"
        with conditions(site, GUESSES):
            for address, total in ((CAFE, "41"), (TRAIN, "42")):
                with notebook.connecting():
                    site.network.move(address)
                assert notebook.run("total += 1; total") == total
            assert notebook.save() == 200
            assert site.interventions() == []

            notebook.reload()
            assert notebook.run("total") == "42"
    assert {outcome for outcome, _ in site.interventions()} <= {"redirect"}
