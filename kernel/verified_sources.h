// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Who is who at the mbox: its ports, its lists, and strangers' handshakes. See packets/roster.py.
#pragma once

#include "policer.h"

#define SHUN_SLOTS 65536
#define HELLO_BYTES 8192
#define HELLO_PARTS 24

// What an address and a port can be to us.
enum role {
    FRONT,     // Clients send to it, to pass through.
    ORIGIN,    // The front end connects to it.
    CHM,       // With no port.
    LISTENER,  // The front end's own.
    BACK,      // Plus the link: replies that pass through come from it.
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
    u32 device;  // Where its clients are, unless `side_doors` has them.
    u32 has_side_doors;
};
MAP(places, HASH, struct place, u32, 0);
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
    return route_at(&flow->destination, flow->destination_port, flow->protocol, flow->version, role);
}

enum list { BLOCKS, LISTED, BLOCKS_ALL, TRUSTED };

struct prefix {
    u32 bits;
    u16 site;
    u8 list, version;
    u32 address[4];
};
MAP(prefixes, LPM_TRIE, struct prefix, struct address, BPF_F_NO_PREALLOC);

// For a listed network, it gives the key of its row.
INLINE struct address *on_list(enum list list, u16 site, const struct flow *flow)
{
    const u32 *words = flow->source.words;
    struct prefix prefix = {160, site, list, flow->version, {words[0], words[1], words[2], words[3]}};
    return bpf_map_lookup_elem(&prefixes, &prefix);
}

struct shun {
    struct address key;
    s64 until_ns;
    u64 kind;
};
SHARED_ARRAY(shuns, struct shun);

// Zero, or why this packet is not to reach the front end.
INLINE enum reason bar_from_front_end(const struct flow *flow)
{
    struct settings *own = at_index(&settings, 0);
    enum reason reason = 0;

    if (!own || flow->protocol != IPPROTO_TCP)
        return 0;
    struct address key = sender_of(own, flow);
    struct shun *shun = at_index(&shuns, scatter(own, &key, 0) % SHUN_SLOTS);
    if (shun && same(&shun->key, &key) && shun->kind == (flow->version == 4 ? IPV4 : IPV6) &&
        shun->until_ns > (s64)bpf_ktime_get_ns())
        reason = SHUNNED;
    else if (own->blocks_all && on_list(BLOCKS_ALL, 0, flow))
        reason = BLOCKED;
    return reason && route_to(flow, LISTENER) && !on_list(TRUSTED, 0, flow) ? reason : 0;
}

INLINE bool is_martian(const struct flow *flow, const struct route *route, const struct link *link)
{
    const struct address *source = &flow->source;
    u32 first = bpf_ntohl(flow->version == 4 ? source->words[3] : source->words[0]) >> 16;

    if (same(source, &route->front) || same(source, &route->origin) ||
        same(source, &link->outer.source) || same(source, &link->outer.destination))
        return true;
    if (flow->version == 4)
        return first < 0x100 || first >> 8 == 127 || first >= 0xE000 || first == 0xA9FE;
    return first < 0x100 || first >= 0xFE80;
}

INLINE u32 if_fresh(u32 index, const struct site *site, s64 now_ns)
{
    struct activity *seen = index ? at_index(&activity, index) : 0;
    return seen && (u64)now_ns / SECOND <= (u64)seen->requested_s + site->lifetime_s ? index : 0;
}

// Zero for a stranger.
INLINE u32 row_of(const struct site *site, u32 number, const struct address *key,
                  const struct flow *flow, s64 now_ns)
{
    u32 v6 = flow->version == 6, index = if_fresh(find(key, number, IPV4 + v6), site, now_ns);
    struct address *network;

    if (!index && site->asks_more)
        index = if_fresh(find(key, number, WEAK_IPV4 + v6), site, now_ns);
    if (!index && site->lists && (network = on_list(LISTED, number, flow)))
        index = find(network, number, IPV4_NETWORK + v6);
    return index;
}

struct handshake {
    u32 first_sequence, acknowledged;
};
MAP(answered, LRU_HASH, struct flow, struct handshake, 0);

struct opening {
    u32 first_sequence, parts_read;
};
MAP(opened, LRU_HASH, struct flow, struct opening, 0);

INLINE enum lane lane_of(const struct packet *packet, struct opening **opening)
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

// The device of each client that does not come by its route's usual one.
MAP(side_doors, LRU_HASH, struct address, u32, 0);

INLINE void note_door(struct route *route, const struct flow *flow, u32 device)
{
    if (device != route->device) {
        u32 *known = bpf_map_lookup_elem(&side_doors, &flow->source);
        if (!known || *known != device)
            bpf_map_update_elem(&side_doors, &flow->source, &device, BPF_ANY);
        route->has_side_doors = true;
    } else if (route->has_side_doors && bpf_map_lookup_elem(&side_doors, &flow->source)) {
        bpf_map_delete_elem(&side_doors, &flow->source);
    }
}

INLINE u32 door_of(const struct route *route, const struct address *client)
{
    u32 *device = route->has_side_doors ? bpf_map_lookup_elem(&side_doors, client) : 0;
    return device ? *device : route->device;
}
