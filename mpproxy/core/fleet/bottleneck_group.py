"""One bottleneck's dealings with the fleet: what to say of it, and with whom to divide it."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from mpproxy.core.base.units import SECOND
from mpproxy.core.fleet.correlation import Series, Trace, likeness
from mpproxy.core.fleet.fleet_allocator import Joint, Summary

HEARD_FOR_S = 3.0
_JOIN, _LEAVE = 0.55, 0.2
# Of a score, from one look to the next. An mbox with few probes sees a noisy delay.
_RISING_MEMORY, _FALLING_MEMORY = 0.7, 0.9
_FORGET_S = 300.0


class Note(NamedTuple):
    """What one mbox says of one bottleneck."""

    topics: Sequence[str]  # Notes that have one in common may be of the same.
    summary: Summary
    series: Series | None = None  # A link's. An origin is the same wherever it has that name.
    alike: Sequence[str] = ()  # The mboxes whose series it finds like its own.


class Heard(NamedTuple):
    at_s: float  # By the monotonic clock.
    name: str  # Our own.
    notes: Mapping[str, Sequence[Note]]  # By mbox.


class Liaison:
    def __init__(self, joint: Joint, topics: Collection[str], trace: Trace | None) -> None:
        self.joint, self.topics, self._trace = joint, sorted(topics), trace
        self.shared_with: list[str] = []
        self.scores: dict[str, float] = {}
        self._alike: set[str] = set()
        self._seen_s: dict[str, float] = {}
        self._heard: Heard | None = None

    def note(self, unix_ns: int) -> Note | None:
        if not self.joint.summary:
            return None
        series = self._trace.series(unix_ns) if self._trace else None
        return Note(self.topics, self.joint.summary, series, sorted(self._alike))

    def hear(self, heard: Heard, now_ns: int, unix_ns: int) -> None:
        if now_ns / SECOND - heard.at_s > HEARD_FOR_S:
            self.joint.peers, self.shared_with = (), []  # They may all be there still.
        elif heard is not self._heard:
            self._heard, topics = heard, set(self.topics)
            notes = {
                name: note
                for name, own in heard.notes.items()
                for note in own
                if topics.intersection(note.topics)
            }
            if self._trace:
                self._compare(notes, self._trace.series(unix_ns), heard.at_s)
                notes = {name: notes[name] for name in self._group(heard.name, notes)}
            for name, summary in zip(self.shared_with, self.joint.peers, strict=True):
                if name not in heard.notes:
                    self.joint.inherit(summary)
            self.shared_with = sorted(notes)
            self.joint.peers = [notes[name].summary for name in self.shared_with]

    def _compare(self, notes: Mapping[str, Note], ours: Series, now_s: float) -> None:
        """While the link is calm nothing can be told, and the last finding stands."""
        for name, note in notes.items():
            self._seen_s[name] = now_s
            if note.series and (found := likeness(ours, note.series)) is not None:
                before = self.scores.get(name, 0)
                memory = (
                    _FALLING_MEMORY if found < before and name in self._alike else _RISING_MEMORY
                )
                score = self.scores[name] = memory * before + (1 - memory) * found
                if score >= _JOIN:
                    self._alike.add(name)
                elif score < _LEAVE:
                    self._alike.discard(name)
        for name in [name for name, seen_s in self._seen_s.items() if now_s - seen_s > _FORGET_S]:
            del self._seen_s[name]
            self.scores.pop(name, None)
            self._alike.discard(name)

    def _group(self, own_name: str, notes: Mapping[str, Note]) -> set[str]:
        """Everyone that a chain of findings leads to, so that all of them see one group."""
        group, size = {own_name, *self._alike}, 0
        while len(group) > size:
            size = len(group)
            for name, note in notes.items():
                if name in group or group.intersection(note.alike):
                    group.update((name, *note.alike))
        return group & notes.keys()
