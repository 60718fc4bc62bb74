import subprocess
import sys
from pathlib import Path

import pytest

from mpproxy.config import load
from mpproxy.config.problems import ConfigError

ROOT = Path(__file__).parents[2]
KEYS = "mbox", "site", "other", "deployment", "proxy", "filter"


def write_keys(folder):
    for name, digit in zip(KEYS, "abcdef", strict=True):
        (folder / f"{name}.key").write_text(digit * 64 + "\n")


def read_config(folder, content):
    write_keys(folder)
    path = folder / "file.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    document = load.read(path)
    return load.validate(document, load.kind_of(document), path)


def problems(folder, content):
    with pytest.raises(ConfigError) as caught:
        read_config(folder, content)
    return [str(problem) for problem in caught.value.problems]


def mpproxy(*arguments, **options):
    command = [sys.executable, "-m", "mpproxy", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


def certificate_settings(cert_file, key_file):
    return {"cert_file": str(cert_file), "key_file": str(key_file)}
