"""Learns whether an origin really keeps its connections open, and for how long. No I/O.

A request that cannot be sent twice, such as a POST, is lost if it meets a connection that the
origin is closing. Headers do not tell: uWSGI's HTTP socket answers in HTTP/1.1, says nothing of
closing, and closes a moment later. So such a request reuses a connection only on evidence.
"""

from dataclasses import dataclass

# An origin that keeps no connections usually closes each within this time of its response.
_PROMPT_S = 0.2
# A connection that stays open this long is being kept, since no usual keep-alive timeout is under a
# second. Until then, the origin may keep no connections, and be slow to clean up.
_TRUSTED_S = 0.9
_MOST_IDLE_S = 1.0  # Half of the shortest default timeout among common servers: Gunicorn's 2 s.
# How long a prompt close outweighs all other evidence. An origin may keep only some connections.
_WARY_S = 3.0


@dataclass(slots=True)
class KeepaliveRecord:
    """What one worker has seen of one origin. It begins by trusting nothing."""

    #: Whether a connection that has carried just one request can be expected to carry another.
    is_trusted: bool = False
    _kept_s: float = _PROMPT_S  # How long the origin has been seen to keep an idle connection.
    _wary_until: float = 0.0

    def safe_idle_s(self, now: float) -> float:
        """The origin will not close a connection that has been idle for less than this."""
        return min(self._kept_s / 2, _MOST_IDLE_S) if now >= self._wary_until else 0.0

    def note_second_answer(self) -> None:
        self.is_trusted = True

    def note_still_open(self, idle_s: float) -> None:
        self.is_trusted |= idle_s >= _TRUSTED_S
        self._kept_s = max(self._kept_s, idle_s)

    def note_closed(self, idle_s: float, now: float) -> None:
        """The origin has closed a connection that it had left open."""
        self.is_trusted = False  # It may be restarting as another kind of server.
        if idle_s < _PROMPT_S:
            self._wary_until = now + _WARY_S
        else:
            self._kept_s = idle_s
