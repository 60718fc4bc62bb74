"""Restores what a daemon has set up in the kernel, when something else has changed it.

That is routine: a firewall service flushes every table when it reloads, and a network manager
removes the qdiscs of a device that it brings up.
"""

from typing import Protocol

from pyroute2 import NetlinkError

from mpproxy.dataplane.linux.notifications import CheckSchedule
from mpproxy.runtime.alarms import Alarm
from mpproxy.system.errors import SetupError

_REMEDY = "find what else manages this machine's network, and have it leave mpproxy's part alone"


class Restorable(Protocol):
    def find_damage(self) -> str:
        """Says how the kernel's state differs from what we set up, or returns ""."""

    def restore(self) -> None: ...


class Reconciler:
    """Checks and repairs one part. The daemon is unhealthy while that part is damaged."""

    def __init__(self, name: str, part: Restorable, schedule: CheckSchedule) -> None:
        """`name` is plural, like "firewall rules". After a failure, `schedule` is hastened."""
        self._name = name
        self._part = part
        self._alarm = Alarm(name)
        self.schedule = schedule

    def run(self) -> None:
        try:
            if damage := self._part.find_damage():
                if not self._alarm.is_on:
                    self._report("have been changed from outside", damage)
                self._part.restore()
                damage = self._part.find_damage()
        except (SetupError, OSError, NetlinkError) as error:
            damage = str(error)
        if damage:
            self._report("cannot be restored", damage)
            self.schedule.hasten()
        else:
            self._alarm.clear(f"the {self._name} are restored")

    def run_if_due(self) -> None:
        if self.schedule.is_due():
            self.run()

    def _report(self, what: str, cause: str) -> None:
        self._alarm.trigger(f"the {self._name} {what}", is_vital=True, cause=cause, remedy=_REMEDY)
