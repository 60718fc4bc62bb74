"""Learns whether an origin really keeps its connections open, and for how long. No I/O.

A request that cannot be sent twice, such as a POST, is lost if it meets a connection that the
origin is closing. Headers do not tell: uWSGI's HTTP socket answers in HTTP/1.1, says nothing of
closing, and closes a moment later. So such a request reuses a connection only on evidence.
"""

from dataclasses import dataclass

# An origin that keeps no connections closes each within this time of its response, even when busy.
_PROMPT_S = 0.2
# A close after this long is a keep-alive timeout, since no usual setting is under a second. An
# earlier one may come from an origin that keeps no connections, and is slow to clean up.
_TIMEOUT_S = 0.9
_MOST_IDLE_S = 1.0  # Half of the shortest default timeout among common servers: Gunicorn's 2 s.
# How long a prompt close outweighs all other evidence. An origin may keep only some connections.
_WARY_S = 3.0


@dataclass(slots=True)
class KeepaliveRecord:
    """What one worker has seen of one origin. It begins by trusting nothing."""

    #: Whether a connection that has carried just one request can be expected to carry another.
    is_trusted: bool = False
    _proof_s: float = _PROMPT_S  # A connection that stays open this long while idle earns trust.
    _kept_s: float = _PROMPT_S  # How long the origin has been seen to keep an idle connection.
    _wary_until: float = 0.0

    def safe_idle_s(self, now: float) -> float:
        """The origin will not close a connection that has been idle for less than this."""
        return min(self._kept_s / 2, _MOST_IDLE_S) if now >= self._wary_until else 0.0

    def note_second_answer(self) -> None:
        self.is_trusted = True
        self._proof_s = _PROMPT_S

    def note_still_open(self, idle_s: float) -> None:
        self.is_trusted |= idle_s >= self._proof_s
        self._kept_s = max(self._kept_s, idle_s)

    def note_closed(self, idle_s: float, now: float) -> None:
        """The origin has closed a connection that it had left open."""
        self.is_trusted = False  # It may be restarting as another kind of server.
        if idle_s < _TIMEOUT_S:
            self._proof_s = _TIMEOUT_S
        if idle_s < _PROMPT_S:
            self._wary_until = now + _WARY_S
        else:
            self._kept_s = idle_s
