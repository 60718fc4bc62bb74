"""Names in health and in the log the sites whose origins are down, hung or failing.

The fault is not vital. Another mbox would fare no better, and the other sites are still served.
"""

from mpproxy.admin.conditions.evidence import Conditions
from mpproxy.admin.history import History
from mpproxy.admin.view import View
from mpproxy.runtime.alarms import Alarm
from mpproxy.state.top_sources import Result

_MOST_NAMED, _MOST_LOGGED = 3, 20


class OutageAlarm:
    """Judges only the sites that show signs of trouble, so that the others cost nothing."""

    def __init__(self, view: View, history: History, conditions: Conditions) -> None:
        self._history = history
        self._view = view
        self._conditions = conditions
        self._alarm = Alarm("origin")
        self._hosts: list[str] = []

    def check(self) -> None:
        suspects = self._conditions.suspects(self._view).union(self._hosts)
        judged = self._conditions.of(self._view, suspects & self._view.layout.sites.keys())
        self._hosts = sorted(host for host in judged if self._is_out(host, judged[host].state))
        if not self._hosts:
            self._alarm.clear("no origin fails any longer")
            return
        named = [f"{host} is {judged[host].state}" for host in self._hosts[:_MOST_NAMED]]
        if (others := len(self._hosts) - _MOST_NAMED) > 0:
            named.append(f"and {others} more")
        self._alarm.trigger(
            "an origin fails its visitors",
            about=", ".join(named),
            sites=self._hosts[:_MOST_LOGGED],
            remedy="see `mpproxy status`, and the origin's own log",
        )

    def _is_out(self, host: str, state: str) -> bool:
        if state != "failing":
            return state in ("down", "hung")
        # A site's condition looks back for seconds, but the fault ends with the last failure.
        for sample in self._history.samples(host, 60):
            if sample.counts[Result.SERVED] or sample.counts[Result.FAILED]:
                return bool(sample.counts[Result.FAILED])
        return False
