// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The mbox's lookups: routes, prefix lists, senders' rows, and unverified sources' handshakes.
// See dataplane/verified_sources.py and core/tunnel/passthrough.py.
#pragma once

#include "policer.h"

#define TEMP_DROP_SLOTS 65536
#define CLIENT_HELLO_BYTES 8192
#define CLIENT_HELLO_PARTS 24

// The role of an address and port. It is part of the key of `places`.
enum role {
    FRONT,     // A pass-through port of the mbox.
    ORIGIN,    // An origin that the front end connects to.
    CHM,       // A CHM's address. Its port and protocol are zero.
    LISTENER,  // A port that the front end listens on.
    BACK,      // A pass-through port of an origin. The link's number is added to this role.
};

struct place {
    struct address address;
    __be16 port;
    u8 protocol, version;
    u32 role;
};

struct route {
    struct address front, origin;
    u32 site, link;
    u32 device;  // The device that leads to its clients, except those in `alt_ingress`.
    u32 has_alt_ingress;
};
MAP(places, HASH, struct place, u32, 0);  // To an index in `routes`.
SHARED_ARRAY(routes, struct route);

INLINE struct route *route_at(const struct address *address, __be16 port, u8 protocol, u8 version,
                              u32 role)
{
    struct place place = {*address, port, protocol, version, role};
    u32 *number = bpf_map_lookup_elem(&places, &place);
    return number ? at_index(&routes, *number) : 0;
}

INLINE struct route *route_to(const struct flow *flow, u32 role)
{
    return route_at(&flow->destination, flow->destination_port, flow->protocol, flow->version,
                    role);
}

enum list { BLOCKS, LISTED, BLOCKS_ALL, TRUSTED };

struct prefix {
    u32 bits;
    u16 site;
    u8 list, version;
    u32 address[4];
};
MAP(prefixes, LPM_TRIE, struct prefix, struct address, BPF_F_NO_PREALLOC);

// Null unless the source is on the list. For LISTED, the result is the key of the network's row.
INLINE struct address *on_list(enum list list, u16 site, const struct flow *flow)
{
    const u32 *words = flow->source.words;
    struct prefix prefix = {160, site, list, flow->version,
                            {words[0], words[1], words[2], words[3]}};
    return bpf_map_lookup_elem(&prefixes, &prefix);
}

struct temp_drop {
    struct address key;
    s64 until_ns;
    u64 kind;
};
SHARED_ARRAY(temp_drops, struct temp_drop);

// Zero, or why this packet is not to reach the front end.
INLINE enum reason filter_for_front_end(const struct flow *flow)
{
    struct settings *own = at_index(&settings, 0);
    enum reason reason = 0;

    if (!own || flow->protocol != IPPROTO_TCP)
        return 0;
    struct address key = sender_of(own, flow);
    struct temp_drop *drop = at_index(&temp_drops, keyed_hash(own, &key, 0) % TEMP_DROP_SLOTS);
    if (drop && same_address(&drop->key, &key) &&
        drop->kind == (flow->version == 4 ? IPV4 : IPV6) &&
        drop->until_ns > (s64)bpf_ktime_get_ns())
        reason = SHUNNED;
    else if (own->blocks_all && on_list(BLOCKS_ALL, 0, flow))
        reason = BLOCKED;
    return reason && route_to(flow, LISTENER) && !on_list(TRUSTED, 0, flow) ? reason : 0;
}

INLINE bool is_martian(const struct flow *flow, const struct route *route, const struct link *link)
{
    const struct address *source = &flow->source;
    u32 first = bpf_ntohl(flow->version == 4 ? source->words[3] : source->words[0]) >> 16;

    if (same_address(source, &route->front) || same_address(source, &route->origin) ||
        same_address(source, &link->outer.source) || same_address(source, &link->outer.destination))
        return true;
    if (flow->version == 4)
        return first < 0x100 || first >> 8 == 127 || first >= 0xE000 || first == 0xA9FE;
    return first < 0x100 || first >= 0xFE80;
}

// Returns `index` if that row's sender passed the gate within a token's lifetime, and otherwise 0.
// Reading `activity` costs a cache miss, so the row keeps a copy of the time until it is too old.
INLINE u32 if_fresh(u32 index, const struct site *site, s64 now_ns)
{
    struct row *row = index ? at_index(&rows, index) : 0;
    u64 now_s = (u64)now_ns / SECOND;

    if (!row)
        return 0;
    if (now_s <= (u64)row->verified_s + site->lifetime_s)
        return index;
    struct activity *seen = at_index(&activity, index);
    if (!seen)
        return 0;
    u32 requested_s = seen->requested_s;
    row->verified_s = requested_s < now_s ? requested_s : now_s;  // A worker may write any time.
    return now_s <= (u64)requested_s + site->lifetime_s ? index : 0;
}

// The index of the source's row, or 0 if the source is unverified.
INLINE u32 row_of(const struct site *site, u32 number, const struct address *key,
                  const struct flow *flow, s64 now_ns)
{
    u32 v6 = flow->version == 6, index = if_fresh(find_row(key, number, IPV4 + v6), site, now_ns);
    struct address *network;

    if (!index && site->has_strong_proof)
        index = if_fresh(find_row(key, number, WEAK_IPV4 + v6), site, now_ns);
    if (!index && site->has_listed && (network = on_list(LISTED, number, flow)))
        index = find_row(network, number, IPV4_NETWORK + v6);
    return index;
}

// The origin has sent its SYN-ACK. Only the real owner of the source address can acknowledge that.
struct handshake {
    u32 first_sequence, acknowledged;
};
MAP(answered, LRU_HASH, struct flow, struct handshake, 0);

// The client has acknowledged the SYN-ACK. Its first segments are searched for a ClientHello.
struct opening {
    u32 first_sequence, parts_read;
};
MAP(opened, LRU_HASH, struct flow, struct opening, 0);

INLINE enum traffic_class traffic_class_of(const struct packet *packet, struct opening **opening)
{
    if (packet->flow.protocol != IPPROTO_TCP)
        return OTHER;
    if (packet->tcp_flags & TCP_SYN)
        return OPENING;
    if ((*opening = bpf_map_lookup_elem(&opened, &packet->flow)))
        return OPEN;
    struct handshake *handshake = bpf_map_lookup_elem(&answered, &packet->flow);
    if (!handshake || handshake->acknowledged != packet->acknowledged)
        return OTHER;
    struct opening new = {handshake->first_sequence};
    bpf_map_update_elem(&opened, &packet->flow, &new, BPF_ANY);
    *opening = bpf_map_lookup_elem(&opened, &packet->flow);
    return OPEN;
}

// The ingress device of each client that does not arrive on its route's usual device.
MAP(alt_ingress, LRU_HASH, struct address, u32, 0);

INLINE void learn_ingress(struct route *route, const struct flow *flow, u32 device)
{
    if (device != route->device) {
        u32 *known = bpf_map_lookup_elem(&alt_ingress, &flow->source);
        if (!known || *known != device)
            bpf_map_update_elem(&alt_ingress, &flow->source, &device, BPF_ANY);
        route->has_alt_ingress = true;
    } else if (route->has_alt_ingress && bpf_map_lookup_elem(&alt_ingress, &flow->source)) {
        bpf_map_delete_elem(&alt_ingress, &flow->source);
    }
}

INLINE u32 ingress_ifindex_of(const struct route *route, const struct address *client)
{
    u32 *device = route->has_alt_ingress ? bpf_map_lookup_elem(&alt_ingress, client) : 0;
    return device ? *device : route->device;
}
