"""Clients that keep asking, for as long as a test needs them to."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

from tests.support.wire import OK, request

_LONGEST_S = 60
_MOST_OPEN = 400


class Load(ExitStack):
    """Counts statuses by source, and exceptions by their name."""

    def __init__(self):
        super().__init__()
        self.counts, self._stop = Counter(), threading.Event()

    def add(self, mbox, source, host, connections=1, gap_s=0.0):
        for _ in range(connections):
            thread = threading.Thread(target=self._ask, args=(mbox, source, host, gap_s))
            thread.start()
            self.callback(thread.join)
        self.callback(self._stop.set)

    def flood(self, mbox, source, host, rate):
        """Asks at this rate whatever the answers are, each time on a new connection."""

        def ask_once():
            with suppress(OSError, TypeError), mbox.connect(source) as wire:
                self.counts[source, wire.send(request(host)).read().status] += 1

        def keep_asking():
            with ThreadPoolExecutor(_MOST_OPEN) as pool:
                for _ in range(_LONGEST_S * rate):
                    if self._stop.wait(1 / rate):
                        break
                    pool.submit(ask_once)
                pool.shutdown(cancel_futures=True)

        thread = threading.Thread(target=keep_asking)
        thread.start()
        self.callback(thread.join)
        self.callback(self._stop.set)

    def _ask(self, mbox, source, host, gap_s):
        end = time.monotonic() + _LONGEST_S
        try:
            with mbox.connect(source) as wire:
                while not self._stop.wait(gap_s) and time.monotonic() < end:
                    status = wire.send(request(host)).read().status
                    self.counts[source, status] += 1
        except (OSError, TypeError) as error:  # The second is for an end in place of an answer.
            self.counts[source, type(error).__name__] += 1


def with_workers(count, page_s):
    """An answer for `Origin`, which then serves so many at once, in order."""
    lock, free_at = threading.Lock(), [0.0] * count

    def answer(wire, _):
        with lock:
            free_at.sort()
            done_at = free_at[0] = max(free_at[0], time.monotonic()) + page_s
        time.sleep(max(done_at - time.monotonic(), 0))
        return wire.send(OK)

    return answer
