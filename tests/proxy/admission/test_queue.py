"""A worker ticks only the queues that have work."""

import asyncio

from mpproxy.core.requests.admission_state import TICK_S
from mpproxy.core.requests.admission_states import AdmissionStates
from mpproxy.core.requests.usage import QueuedRequest, SenderUsage
from mpproxy.core.senders.identity import PrefixLengths, SenderProfile
from mpproxy.core.senders.table import SenderTable
from mpproxy.proxy.admission.queue import PoolQueues
from mpproxy.state.sender_counters import PerSenderCounters


class Enforcing:
    is_enforcing = True


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(TICK_S)


async def test_a_queue_publishes_that_it_is_empty_and_then_rests():
    loop, states = asyncio.get_running_loop(), AdmissionStates(3, 1)
    states[2].in_flight[0] = 5  # What a dead worker has left, at a pool that is not used again.
    queues = PoolQueues(0, states, PerSenderCounters(1), print, None, Enforcing())
    queue, sender = queues.for_pool(1, 1), SenderProfile(PrefixLengths().sender_at(bytes(4)))
    usage = queue.usages[0, sender] = SenderUsage(sender, SenderTable(4, 1, b"salt"), 0)
    queue.keep_ticking()
    request = QueuedRequest(usage, 1)
    assert queue.admission.arrive(request, loop.time())
    await until(lambda: states[1].unproven[0])
    queue.admission.end(request, loop.time())
    await until(lambda: not queues._ticker.active)
    assert queue.usages  # Knowing a sender is no reason to tick.
    assert (states[1].unproven[0], states[1].totals[0].done_s > 0) == (0, True)
    assert (states.newly_active(), states[2].in_flight[0]) == ({1}, 0)
