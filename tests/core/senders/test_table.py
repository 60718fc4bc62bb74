import ctypes
import os
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpproxy.core.base.units import SECOND
from mpproxy.core.senders.identity import PrefixLengths, SenderProfile
from mpproxy.core.senders.port_map import PortMap
from mpproxy.core.senders.row_allocator import IDLE_S, RowAllocator
from mpproxy.core.senders.table import LOSSY, Row, SenderTable
from tests.support.tunnel import START, sender

IDLE = (IDLE_S + 1) * SECOND


def profile(number):
    return SenderProfile(sender(number))


def full_table(size=32):
    table = SenderTable(size, 1, b"salt")
    owner = RowAllocator(table)
    for number in range(size):
        owner.assign(0, profile(number), START)
    return table, owner


def test_a_sender_is_an_ipv4_address_or_an_ipv6_network():
    def same(one, other, prefix_lengths=None):
        group = (prefix_lengths or PrefixLengths()).sender
        return group(ip_address(one)) == group(ip_address(other))

    assert same("192.0.2.1", "::ffff:192.0.2.1")
    assert same("2001:db8::1", "2001:db8::ffff:2")
    assert not same("192.0.2.1", "192.0.2.2")
    assert not same("2001:db8::1", "2001:db8:0:1::1")
    assert not same("0.0.0.0", "::")
    assert same("192.0.2.1", "192.0.2.2", PrefixLengths(ipv4_prefix=24))


def test_a_row_is_two_cache_lines_at_most():
    assert ctypes.sizeof(Row) <= 128


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 12))))
def test_the_index_agrees_with_a_dictionary(toggles):
    table, model, free = SenderTable(8, 2, b"salt"), {}, list(range(2, 10))
    for site, number in toggles:
        if (site, number) in model:
            free.append(model.pop((site, number)))
            table.remove(free[-1])
        elif free:
            model[site, number] = free.pop()
            table.insert(model[site, number], site, profile(number))
        for key in set(toggles):
            assert table.find(key[0], profile(key[1])) == model.get(key)


def test_a_forked_process_shares_the_table():
    table = SenderTable(4, 1, b"salt")
    if not (pid := os.fork()):
        RowAllocator(table).assign(0, profile(9), START)
        os._exit(0)
    os.waitpid(pid, 0)
    assert table.find(0, profile(9)) == 1


def test_newcomers_to_a_table_of_active_senders_share_the_strangers_row():
    table, owner = full_table()
    assert {owner.assign(0, profile(number), START + SECOND) for number in range(100, 200)} == {0}
    assert owner.turned_away == 100
    assert all(table.find(0, profile(number)) for number in range(32))


def test_filling_the_table_does_not_clear_a_bad_senders_history():
    table, owner = full_table()
    bad = table.rows[table.find(0, profile(0))]
    bad.llr, bad.flags = 0.5, LOSSY
    for number in range(100, 400):
        assert owner.assign(0, profile(number), START + IDLE + number * SECOND) != 0
    assert owner.evicted == 300
    assert table.rows[table.find(0, profile(0))].llr == 0.5


def test_with_only_bad_senders_idle_the_least_bad_goes():
    table, owner = full_table(3)
    for number, llr in enumerate((0.9, 0.1, 0.5)):
        row = table.rows[table.find(0, profile(number))]
        row.llr, row.flags = llr, LOSSY
    index = owner.assign(0, profile(7), START + IDLE)
    assert table.find(0, profile(1)) is None
    assert (table.rows[index].llr, table.rows[index].flags) == (0, 0)


def test_a_port_does_not_follow_its_row_to_another_sender():
    table, owner = full_table(1)
    ports = PortMap(table)
    ports.lease(4, 40000, 1)
    assert (ports.row_of(4, 40000), ports.row_of(6, 40000), ports.row_of(4, 40001)) == (
        1,
        None,
        None,
    )
    assert owner.assign(0, profile(7), START + IDLE) == 1
    assert ports.row_of(4, 40000) is None


def test_bad_senders_that_were_once_the_only_idle_ones_are_spared_later():
    table, owner = full_table(64)
    for number in range(64):
        row = table.rows[table.find(0, profile(number))]
        if number < 8:
            row.llr, row.flags = 0.9, LOSSY
        else:
            owner.assign(0, profile(number), START + IDLE)
    for number in range(100, 110):
        owner.assign(0, profile(number), START + IDLE * (1 if number == 100 else 3))
    assert sum(table.find(0, profile(number)) is not None for number in range(8)) == 7


def test_a_weak_proof_takes_nothing_from_the_addresss_owner():
    owner = RowAllocator(table := SenderTable(10, 1, b"salt"))
    sender = SenderProfile(
        PrefixLengths().sender(ip_address("2001:db8::1")), tier=1, asn=64500, ipv6_aggregate=7
    )
    own, weak = (table.rows[owner.assign(0, each, 0)] for each in (sender, sender.weakened()))
    assert (own.tier, own.asn, own.ipv6_aggregate) == (1, 64500, 7)
    assert (weak.tier, weak.asn) == (0, 0)
    assert weak.ipv6_aggregate not in (0, 7)


@pytest.mark.parametrize("lease", [33, 0xFFFF_FFFF, 2**64 - 1])
def test_a_lease_of_a_row_beyond_the_table_is_no_lease(lease):
    ports = PortMap(full_table()[0])
    ports._entries[40000] = lease
    assert ports.row_of(4, 40000) is None


def test_a_time_in_the_future_keeps_a_row_from_eviction_only_until_it_is_clamped():
    table = SenderTable(1, 1, b"salt")
    allocator = RowAllocator(table)
    index = allocator.assign(0, profile(1), START)
    table.activity[index].requested_s = 2**32 - 1
    table.activity[index].written_until_ns = 2**63 - 1
    assert allocator.assign(0, profile(2), START + IDLE) != index
    table.clamp_activity(START + IDLE)
    assert table.activity[index].written_until_ns == START + IDLE
    assert allocator.assign(0, profile(2), START + 2 * IDLE) == index
