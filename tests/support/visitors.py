"""Entries of the visitor tables, and the files that hold them."""

import numpy as np

from mpproxy.core.senders.visitor_table import ENTRY, Visitor
from mpproxy.state.visitor_file import read_chunks, write_chunks


def rows(*visitors):
    return np.array(list(visitors), ENTRY)


def held(table, after_s=0):
    return sorted(map(Visitor._make, table.entries(range(table.buckets), after_s).tolist()))


def write_file(path, **tables):
    """Each argument is a table's name, with a list of visitors. The file appears all at once."""
    with (fresh := path.with_name("fresh")).open("wb") as file:
        write_chunks(file, [(name, rows(*visitors)) for name, visitors in tables.items()])
    fresh.replace(path)


def saved(path, table="regulars"):
    """The visitors in a file, by key. There are none if there is no file."""
    if not path.exists():
        return {}
    with path.open("rb") as file:
        chunks = [entries.tolist() for name, entries in read_chunks(file) if name == table]
    return {row[0]: Visitor(*row) for chunk in chunks for row in chunk}
