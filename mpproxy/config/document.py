"""Parses YAML text into plain data, and records the line number of each setting."""

import re
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode
from ruamel.yaml.reader import ReaderError

from mpproxy.config.problems import Place, Problem, format_place

# YAML aliases can make a small file expand without end. So a file may have one value for each of
# its characters, and this many more.
_SPARE_VALUES = 200_000
# Matches a tab in the indentation, or between a key or a dash and its value.
_BARE_TAB = re.compile(r"^ *\t\s*[^\s#]|^[^#\"']*[:-] *\t\s*[^\s#]")


@dataclass
class Document:
    """A parsed file, before validation.

    Every scalar stays a string, so that the schema and not YAML decides what `no` or `1:30` means.
    """

    data: Any = None
    lines: dict[Place, int] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    _values_left: int = _SPARE_VALUES

    @classmethod
    def parse(cls, text: str) -> "Document":
        """Parses YAML. Syntax errors are collected in `problems`, not raised."""
        document = cls(_values_left=_SPARE_VALUES + len(text))
        text = document._without_tabs(text)
        try:
            root = YAML(typ="rt").compose(text)
            document.data = document._plain(root, ()) if root else None
        except MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            remedy = 'check the indentation, and put "quotes" around values with [ ] * % or ": "'
            document.problems.append(Problem(mark.line + 1, "", f"{error.problem}; {remedy}"))
        except ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            document.problems.append(Problem(line, "", "a control character; save as plain text"))
        except RecursionError:
            document.problems.append(Problem(0, "", "it nests or repeats too much; simplify it"))
        return document

    def problem(self, place: Place, message: str) -> Problem:
        """Returns a problem at the line of `place`, or else of the nearest section around it."""
        known = (place[:n] for n in range(len(place), 0, -1) if place[:n] in self.lines)
        return Problem(self.lines.get(next(known, ()), 0), format_place(place), message)

    def _without_tabs(self, text: str) -> str:
        """Reports misplaced tabs, and replaces all tabs so that parsing can find more problems."""
        lines = text.split("\n")
        for number, line in enumerate(lines, 1):
            if _BARE_TAB.match(line):
                self.problems.append(Problem(number, "", "a tab; YAML is indented with spaces"))
        return "\n".join(line.rstrip().replace("\t", "  ").replace("\xa0", " ") for line in lines)

    def _plain(self, node: Node, place: Place) -> Any:
        self._values_left -= 1
        if self._values_left < 0:
            raise RecursionError
        self.lines.setdefault(place, node.start_mark.line + 1 if place else 0)
        if isinstance(node, ScalarNode):
            return None if str(node.tag).endswith(":null") else node.value.strip()
        if isinstance(node, MappingNode):
            return self._mapping(node, place)
        return [self._plain(item, (*place, i)) for i, item in enumerate(node.value)]

    def _mapping(self, node: MappingNode, place: Place) -> dict[str, Any]:
        """Converts a mapping: applies `<<` merge keys, reports duplicates and omits null values."""
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = key_node.value if isinstance(key_node, ScalarNode) else "?"
            here = (*place, key)
            line = key_node.start_mark.line + 1
            if key == "<<" and isinstance(value_node, MappingNode):
                merged |= self._plain(value_node, place)
            elif key in own:
                message = f"already set on line {self.lines[here]}; remove one of the two"
                self.problems.append(Problem(line, format_place(here), message))
            else:
                self.lines[here] = line
                own[key] = self._plain(value_node, here)
        return {key: value for key, value in (merged | own).items() if value is not None}
