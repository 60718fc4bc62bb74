"""Puts environment variables into settings, in place of `${NAME}`."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpproxy.config.document import Document
from mpproxy.config.problems import Place

# `$${` is a plain `${`. After `:-` comes the text for a variable that is unset or empty.
_VARIABLE = re.compile(r"\$\$\{|\$\{([A-Za-z_][A-Za-z0-9_]*)(?::-([^}]*))?\}")


def places_of_variables(document: Document) -> list[Place]:
    """Returns the place of each value that names a variable."""
    places = []

    def note(text: str, place: Place) -> str:
        if any(found[1] for found in _VARIABLE.finditer(text)):
            places.append(place)
        return text

    _map_values(document.data, (), note)
    return places


def expanded(document: Document) -> Document:
    """Returns the document with its variables filled in, and a problem for each that is unset.

    The YAML has been parsed already, so a variable can change only the one value that it is in.
    """
    problems = list(document.problems)

    def expand(text: str, place: Place) -> str:
        def value_of(found: re.Match[str]) -> str:
            name, otherwise = found.groups()
            if not name:
                return "${"
            if name not in os.environ and otherwise is None:
                remedy = f"set it, or give a default, as in ${{{name}:-text}}"
                problems.append(document.problem(place, f"{name} is not set; {remedy}"))
            return os.environ.get(name, "").strip() or otherwise or ""

        return _VARIABLE.sub(value_of, text)

    return replace(document, data=_map_values(document.data, (), expand), problems=problems)


def _map_values(data: Any, place: Place, change: Callable[[str, Place], str]) -> Any:
    if isinstance(data, dict):
        return {key: _map_values(each, (*place, key), change) for key, each in data.items()}
    if isinstance(data, list):
        return [_map_values(each, (*place, number), change) for number, each in enumerate(data)]
    return change(data, place) if isinstance(data, str) else data
