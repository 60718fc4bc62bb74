// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The default profile's packet step. core/paced.py and core/strangers.py give the reasons.
#pragma once

#include "table.h"
#include "tunnel.h"

#define FULL_PACKET_BYTES 1514
#define MIN_CHARGE_BYTES 128
#define BUCKET_NS (500 * MS)
#define BURST_NS (15 * MS)
#define BEST_EFFORT_BACKLOG_NS (5 * MS)
#define LOSSY_BACKLOG_NS (60 * MS)
#define MAX_BACKLOG_NS (700 * MS)
#define PULSE 5
#define SAMPLE_GAP_NS 100000
#define SAMPLE_BURST_NS (200 * MS)
#define MOST_DEBT_BYTES 72000  // 64 KB of offload, with each segment's headers.

#define CELLS 1024
#define GRAINS 256
#define LEAST_CELL_BYTES 4096
#define FLOOR_NS (500 * MS)
#define UNTICKED_NS (2 * SECOND)

enum lane { OPENING, OPEN, OTHER, LANES };

struct outlet {
    s64 busy_until_ns, next_probe_ns, sampled_until_ns;
    u64 sent_bytes, surcharge_bytes;
    u64 ceiling;
    u32 best_effort_open, is_crowded;
    s64 ticked_ns;
};

struct link {
    struct outlet outlet;
    struct flow outer;
    struct next_hop hop;
    u32 open_ports[PAIRS];  // As feedback has them.
    u32 mbox_id;
    u64 pair_numbers[2];  // For the next run.
    s64 sampling_ns, chm_lead_s;
    u32 inner_mtu, first_site;
    u16 ethernet[6];  // The next hop's address, and ours.
    u8 key_id, own_flags, max_samples, is_policed, has_shortcut, is_dry;
};
SHARED_ARRAY(links, struct link);

struct allowance {
    s64 paid_until_ns, offered_bytes, floor_rate, lane_depth;
    s64 lane_room[LANES], cell_depths[LANES];
    s64 cells[LANES * CELLS];
};

struct site {
    u32 link, newcomer_share, lifetime_s;
    u8 asks_more, blocks, lists;
    struct allowance strangers;
};
SHARED_ARRAY(sites, struct site);

// What a buffer takes of the link.
struct load {
    u32 packets, first_bytes, bytes;
};

INLINE struct load load_of(const struct link *link, struct segments segments)
{
    u32 each = overhead_bytes(link->outer.version) + FRAME_BYTES;
    return (struct load){segments.count, segments.first_bytes + each,
                         segments.bytes + segments.count * each};
}

INLINE s64 backlog_ns(const struct link *link, s64 now_ns)
{
    s64 ahead_ns = link->outlet.busy_until_ns - now_ns;
    return MAX(ahead_ns, 0);
}

INLINE s64 takes_ns(u64 bytes, u64 rate)
{
    return bytes * SECOND / rate;
}

// Atomically, so that a sender gains nothing by spreading its packets over CPUs.
INLINE void spend(s64 *paid_until_ns, s64 cost_ns, s64 now_ns)
{
    if (*paid_until_ns < now_ns)
        *paid_until_ns = now_ns + cost_ns;
    else
        __sync_fetch_and_add(paid_until_ns, cost_ns);
}

INLINE bool takes_best_effort(const struct link *link, s64 now_ns)
{
    return link->outlet.best_effort_open && backlog_ns(link, now_ns) < BEST_EFFORT_BACKLOG_NS;
}

INLINE void enqueue(struct link *link, u32 bytes, s64 now_ns)
{
    u64 ceiling = link->outlet.ceiling;
    if (ceiling)
        spend(&link->outlet.busy_until_ns, takes_ns(bytes, ceiling), now_ns);
}

// A buffer passes if the bucket has `first_bytes`. Otherwise one that is larger than a small bucket
// never could. The rest is a debt, of at most what `judge` allows.
INLINE enum reason classify(const struct link *link, struct row *row, u64 share, u32 first_bytes,
                            s64 now_ns)
{
    s64 waits_ns = backlog_ns(link, now_ns), owed_ns = row->paid_until_ns - now_ns;
    bool is_lossy = row->flags & LOSSY, is_crowded = link->outlet.is_crowded;

    if (waits_ns > MAX_BACKLOG_NS)
        return DROP_QUEUE_FULL;
    if (owed_ns <= 0 && first_bytes <= 2 * FULL_PACKET_BYTES)
        return PRIVILEGED;
    s64 least_ns = takes_ns(2 * FULL_PACKET_BYTES, share), depth_ns = BUCKET_NS;
    if (is_lossy)
        depth_ns -= (u64)(BUCKET_NS * waits_ns) / LOSSY_BACKLOG_NS;
    if (owed_ns > BUCKET_NS) {  // It may be from when its share was tiny.
        s64 most_ns = MAX(BUCKET_NS, least_ns) + takes_ns(MOST_DEBT_BYTES, share);
        if (owed_ns > most_ns)
            row->paid_until_ns = now_ns + (owed_ns = most_ns);
    }
    s64 cost_ns = takes_ns(MAX(first_bytes, MIN_CHARGE_BYTES), share);
    if (is_crowded && is_lossy && waits_ns * PULSE > least_ns)
        least_ns = (u64)least_ns / 2;
    if (MAX(owed_ns, 0) + cost_ns <= MAX(depth_ns, least_ns))
        return PRIVILEGED;
    if (is_lossy && !is_crowded)
        return DROP_OVER_SHARE;
    return takes_best_effort(link, now_ns) ? BEST_EFFORT : DROP_OVER_SHARE;
}

INLINE u64 share_of(const struct site *site, const struct row *row)
{
    return row->share ?: site->newcomer_share ?: 1;
}

// Unless it `is_last`, a packet that passes leaves no trace: a later program will judge it again.
INLINE enum reason judge(struct link *link, const struct site *site, struct row *row,
                         struct load load, s64 now_ns, bool is_last)
{
    u64 share = share_of(site, row);
    u32 charge = MAX(load.bytes, load.packets * MIN_CHARGE_BYTES);
    u32 first_bytes = MAX((s64)charge - MOST_DEBT_BYTES, (s64)load.first_bytes);
    enum reason verdict =
        link->is_policed ? classify(link, row, share, first_bytes, now_ns) : PRIVILEGED;

    if (verdict <= BEST_EFFORT && !is_last)
        return verdict;
    if (row->periods_opened == row->periods_closed) {
        row->period_start_ns = now_ns;
        row->received_packets = row->dropped_packets = row->issued = 0;
        row->forwarded_bytes = row->returned[0] = row->returned[1] = 0;
        row->periods_opened = row->periods_closed + 1;
    }
    row->received_packets += load.packets;
    row->last_packet_ns = now_ns;
    row->offered_bytes += charge;
    if (verdict > BEST_EFFORT) {
        row->dropped_packets += load.packets;
        return verdict;
    }
    if (verdict == PRIVILEGED && link->is_policed)
        spend(&row->paid_until_ns, takes_ns(charge, share), now_ns);
    row->forwarded_bytes += load.bytes;
    enqueue(link, load.bytes, now_ns);
    return verdict;
}

// In a dry run, what the policer would drop has been counted, and is sent all the same.
INLINE enum reason in_effect(const struct link *link, enum reason verdict)
{
    return link->is_dry && verdict > BEST_EFFORT && verdict <= DROP_STRANGER ? BEST_EFFORT : verdict;
}

// The serial of the distinct capability that this buffer gets, or 0 for a common one.
INLINE u8 take_sample(struct link *link, const struct site *site, struct row *row, u32 bytes,
                      s64 now_ns)
{
    s64 left_ns = row->period_start_ns + link->sampling_ns - now_ns;
    u8 issued = *(volatile u8 *)&row->issued;  // Another CPU may be sampling too.

    if (left_ns <= 0 || issued >= link->max_samples ||
        link->outlet.sampled_until_ns - now_ns > SAMPLE_BURST_NS)
        return 0;
    u64 left_bytes = (u64)left_ns / MS * share_of(site, row) / 1000;
    if ((bpf_get_prandom_u32() >> 12) * left_bytes >> 20 >=
        (u64)(link->max_samples - issued) * bytes)
        return 0;
    spend(&link->outlet.sampled_until_ns, SAMPLE_GAP_NS, now_ns);
    return row->issued = issued + 1;
}

INLINE bool is_quiet(const struct allowance *own, s64 held, s64 room, s64 quarters)
{
    return held * 8 < quarters * LEAST_CELL_BYTES * GRAINS && room * quarters > own->lane_depth;
}

INLINE enum reason judge_stranger(struct link *link, struct allowance *own, u64 lane, u32 cell,
                                  struct load load, s64 now_ns, bool is_last)
{
    s64 charge = MAX(load.bytes, load.packets * MIN_CHARGE_BYTES);
    s64 first = MAX(load.first_bytes, MIN_CHARGE_BYTES);
    enum reason verdict = PRIVILEGED;

    barrier_var(lane);
    if (lane >= LANES || !link->is_policed)
        return verdict;
    s64 *held = &own->cells[lane * CELLS + cell % CELLS], *room = &own->lane_room[lane];
    // With Python gone nothing drains the cells, and the floor and the ceiling must do.
    bool is_ticked = now_ns - link->outlet.ticked_ns < UNTICKED_NS;
    bool has_room = !is_ticked || (*room > 0 && *held + first * GRAINS <= own->cell_depths[lane]);
    if (has_room && !is_last)
        return verdict;
    own->offered_bytes += charge;
    if (!has_room)
        return DROP_STRANGER;
    if (own->paid_until_ns - now_ns <= (is_quiet(own, *held, *room, 4) ? FLOOR_NS : FLOOR_NS / 2)) {
        s64 cost_ns = takes_ns(charge, own->floor_rate ?: 1);
        spend(&own->paid_until_ns, MIN(cost_ns, FLOOR_NS * load.packets), now_ns);
    } else if (!link->outlet.ceiling || takes_best_effort(link, now_ns)) {
        verdict = BEST_EFFORT;
        charge = MAX(load.bytes, load.packets * FULL_PACKET_BYTES);
        __sync_fetch_and_add(&link->outlet.surcharge_bytes, charge - load.bytes);
    } else {
        verdict = DROP_STRANGER;
    }
    if (is_ticked && (verdict != DROP_STRANGER || is_quiet(own, *held, *room, 7))) {
        *held += charge * GRAINS;
        *room -= charge * GRAINS;
    }
    if (verdict != DROP_STRANGER)
        enqueue(link, load.bytes, now_ns);
    return verdict;
}
