"""The real git and git-http-backend, set up as docs/guides/git.md says."""

import base64
import os
import random
import shutil
import subprocess

import pytest

from mpproxy.lab.testbed.loopback import free_port
from tests.apps.deployment import CAFE, deployed
from tests.apps.floods import Traffic
from tests.apps.guides import DOMAIN, block
from tests.apps.servers import Servers, unpacked
from tests.support.skips import skip_unless_root
from tests.support.wire import request

pytestmark = [pytest.mark.apps, pytest.mark.alone, pytest.mark.network]

HOST, USER, PASSWORD = f"git.{DOMAIN}", "ada", "correct horse"
# bcrypt at cost 10, so that nginx can check under 20 guesses a second.
HASH = "$2b$10$yP5kTxZAbNU.mQ6Uz1WX.OvXii.bZgYxegT0RSm/hJSbjLI2ny9Nq"


def listing(user, password):
    credentials = base64.b64encode(f"{user}:{password}".encode()).decode()
    target = "/project.git/info/refs?service=git-upload-pack"
    return request(HOST, target, fields=[f"Authorization: Basic {credentials}"])


GUESSES = Traffic(HOST, costly=listing(USER, "guess"), rate=70, usual=listing("bob", PASSWORD))


class Developer:
    def __init__(self, home):
        self.home = home
        self._environment = {
            "HOME": str(home),
            "PATH": os.environ["PATH"],
            "GIT_CONFIG_NOSYSTEM": "1",
            "GIT_TERMINAL_PROMPT": "0",
            "GIT_TRACE_CURL": str(home / "trace"),
            "GIT_TRACE_CURL_NO_DATA": "1",
        }
        self.configure("user.name", USER)
        self.configure("user.email", f"{USER}@{DOMAIN}")
        self.configure("init.defaultBranch", "main")

    def run(self, *command, check=True, **variables):
        options = {"cwd": self.home, "env": self._environment | variables, "timeout": 90}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert not (check and done.returncode), done.stderr
        return done

    def git(self, *arguments, **options):
        return self.run("git", *arguments, **options)

    def configure(self, name, value):
        self.git("config", "--global", name, str(value))

    def use(self, site):
        self.server = f"{HOST}:{site.network.port}"
        self.configure("http.curloptResolve", f"{self.server}:127.0.0.1")
        self.configure("http.sslCAInfo", site.ca_file)
        self.type_password(PASSWORD)

    def type_password(self, password):
        answer = f"echo username={USER}; echo password={password}"
        self.configure("credential.helper", f"!answer() {{ {answer}; }}; answer")

    def clone(self, folder, **options):
        return self.git("clone", f"https://{self.server}/project.git", folder, **options)

    def push(self, folder, content, **options):
        (self.home / folder / "file").write_bytes(content)
        self.git("-C", folder, "add", "file")
        self.git("-C", folder, "commit", "--message", "Change the file")
        return self.git("-C", folder, "push", "origin", "main", **options)

    def head(self, folder):
        return self.git("-C", folder, "rev-parse", "main").stdout


@pytest.fixture
def developer(tmp_path):
    if not shutil.which("git"):
        skip_unless_root("git is not on PATH")
    return Developer(tmp_path)


@pytest.fixture
def repository(developer):
    path = developer.home / "served/project.git"
    developer.git("init", "--bare", path)
    developer.git("clone", path, "first")
    developer.push("first", b"The first version")
    return path


@pytest.fixture
def site(developer, repository):
    with Servers() as servers:
        port, socket, users = free_port(), servers.folder / "cgi.sock", servers.folder / "users"
        users.write_text(f"{USER}:{HASH}\nbob:{HASH}\n")
        servers.start("fcgiwrap", socket, unpacked("usr/sbin/fcgiwrap"), "-s", f"unix:{socket}")
        places = {
            "9000": port,
            "/etc/nginx/git.htpasswd": users,
            "/usr/lib/git-core": developer.git("--exec-path").stdout.strip(),
            "/srv/git": repository.parent,
            "/run/fcgiwrap.socket": socket,
        }
        servers.start_nginx(port, block("git", "nginx", places))
        with deployed("git", {"9000": port}) as site:
            developer.use(site)
            developer.clone("earlier")
            yield site


def test_a_developer_clones_and_pushes(site, developer, repository, conditions):
    large = random.Random(1).randbytes(5_000_000)  # Git sends a push of over 1 MiB in chunks.
    with conditions(site, GUESSES):
        developer.clone("work")
        for version, content in (("2", b"A small change"), ("1.1", large[::-1]), ("2", large)):
            developer.configure("http.version", f"HTTP/{version}")
            developer.push("work", content)
            assert developer.head(repository) == developer.head("work")
        developer.clone("again")
    assert (developer.home / "again/file").read_bytes() == large
    trace = (developer.home / "trace").read_text()
    assert "Send header: Transfer-Encoding: chunked" in trace
    assert "git-receive-pack HTTP/2" in trace
    assert site.interventions() == []


def test_a_wrong_password_neither_clones_nor_pushes(site, developer, repository, conditions):
    developer.type_password("wrong")
    with conditions(site, GUESSES):
        assert "Authentication failed" in developer.clone("work", check=False).stderr
        assert "Authentication failed" in developer.push("earlier", b"No", check=False).stderr
    assert developer.head(repository) == developer.head("first")


def test_a_build_machine_clones_from_a_new_address(site, developer, conditions):
    command = block("git", "sh", {"git.example.com": developer.server})
    developer.run("sh", "-ec", command, NAME=USER, PASSWORD=PASSWORD)
    developer.git("config", "--global", "--unset", "credential.helper")
    with conditions(site, GUESSES):
        site.network.move(CAFE)
        developer.clone("build")
    assert developer.head("build") == developer.head("first")
    assert site.interventions() == []
