// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the mbox's and the CHM's programs share: reasons, counters, and the ways to Python.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s64 s64;

#define INLINE static __always_inline
#define MS 1000000LL
#define SECOND 1000000000LL
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

// Python sets the number of entries before it loads a program.
#define MAP(name, kind, key_type, value_type, flags)                                               \
    struct {                                                                                       \
        __uint(type, BPF_MAP_TYPE_##kind);                                                         \
        __type(key, key_type);                                                                     \
        __type(value, value_type);                                                                 \
        __uint(map_flags, flags);                                                                  \
        __uint(max_entries, 1);                                                                    \
    } name SEC(".maps")
#define SHARED_ARRAY(name, value_type) MAP(name, ARRAY, u32, value_type, BPF_F_MMAPABLE)
#define RING(name, bytes)                                                                          \
    struct {                                                                                       \
        __uint(type, BPF_MAP_TYPE_RINGBUF);                                                        \
        __uint(max_entries, bytes);                                                                \
    } name SEC(".maps")

INLINE void *at_index(void *array, u32 index)
{
    return bpf_map_lookup_elem(array, &index);
}

// In the order of `Verdict` and then `Refusal`, in core/verdicts.py.
enum reason {
    PRIVILEGED,
    BEST_EFFORT,
    DROP_OVER_SHARE,
    DROP_QUEUE_FULL,
    DROP_STRANGER,
    MALFORMED,
    UNKNOWN_MBOX,
    WRONG_KEY,
    FORGED,
    STALE,
    REPEATED,
    UNPROTECTED,
    CONGESTION_MARK,
    BEHIND_NAT,
    NO_WAY_BACK,
    FRAGMENT,
    OVERSIZED,
    MARTIAN,
    BLOCKED,
    SHUNNED,
    WRONG_PORTS,
    DIRECT_HIT,
    ENGINE_BUSY,
    REASONS,
};

struct tally {
    u64 packets[REASONS];
};
MAP(tallies, PERCPU_ARRAY, u32, struct tally, 0);  // One for each link.

INLINE void count(u32 link, enum reason reason, u32 packets)
{
    struct tally *tally = at_index(&tallies, link);
    u64 index = reason;
    barrier_var(index);  // Or the compiler checks one copy of it and uses another.
    if (tally && index < REASONS)
        tally->packets[index] += packets;
}

INLINE int refuse(u32 link, enum reason reason)
{
    count(link, reason, 1);
    return TC_ACT_SHOT;
}

// Several rings, so that what strangers can cause never crowds out what they cannot.
RING(trusted, 1 << 21);
RING(control, 1 << 16);  // On the tunnel's ports, and not yet verified.
RING(proofs, 1 << 18);   // From strangers who may be about to get a row.
RING(doubtful, 1 << 18);

enum event_kind {
    ISSUED,      // A distinct capability. The numbers are those of a `Probe`.
    FEEDBACK,    // Verified: its head, and its body.
    ON_TUNNEL,   // A whole packet, for Python to open.
    ODD,         // A whole packet that is rare enough for Python to handle.
    HELLO_PART,  // A stranger's packet that may have part of a ClientHello.
    BATCH,       // The body of feedback that is due.
    AT_GATE,     // A stranger's capability, and its source.
    STRAY,       // What may be the hello of an mbox that has another key.
};

#define MOST_COPIED 4016  // As NFQUEUE does.

struct event {
    u32 kind;
    u32 which;  // The link, or the mbox.
    s64 numbers[5];
    u8 data[MOST_COPIED];
};

struct scratch {
    u64 block[2];  // AES reads and writes only a map's memory.
    u64 message[80];
    u64 last_link, last_block[2], last_result[2];
    u64 outer[20], inner[8];  // For parsed packets. The stack has 512 bytes for all calls at once.
    struct event event;
};
MAP(scratches, PERCPU_ARRAY, u32, struct scratch, 0);

INLINE void tell(void *ring, struct event *event, enum event_kind kind, u32 which, u64 bytes)
{
    event->kind = kind;
    event->which = which;
    barrier_var(bytes);
    if (bytes > MOST_COPIED)
        return;
    // Python looks every few milliseconds, and a wake-up would cost more than the packet.
    if (bpf_ringbuf_output(ring, event, sizeof(*event) - MOST_COPIED + bytes, BPF_RB_NO_WAKEUP))
        count(0, ENGINE_BUSY, 1);
}

// Hands Python a copy of the IP packet.
INLINE void copy_up(void *ring, struct __sk_buff *skb, u32 size, enum event_kind kind, u32 which,
                    s64 number)
{
    struct scratch *scratch = at_index(&scratches, 0);
    u64 bytes = size;
    barrier_var(bytes);
    if (bytes > MOST_COPIED)
        bytes = MOST_COPIED;
    if (!scratch || bytes < 1 || bpf_skb_load_bytes(skb, ETH_HLEN, scratch->event.data, bytes))
        return;
    scratch->event.numbers[0] = number;
    tell(ring, &scratch->event, kind, which, bytes);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
