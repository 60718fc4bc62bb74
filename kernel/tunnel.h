// SPDX-License-Identifier: MIT OR GPL-2.0-only
// UDP encapsulation and decapsulation.
#pragma once

#include "packet.h"

#define UDP_BYTES 8
#define CAPABILITY_BYTES 40
#define FRAME_BYTES 14
#define PAIRS 3  // The fixed pair of ports, the one in use, and the next or the last.

// Newer than some distributions' headers.
#define DECAP_L3_IPV4 (1ULL << 7)
#define DECAP_L3_IPV6 (1ULL << 8)

struct next_hop {
    u32 device;
    struct bpf_redir_neigh neighbour;
};

INLINE u32 overhead_bytes(u8 version)
{
    return ip_bytes(version) + UDP_BYTES + CAPABILITY_BYTES;
}

INLINE u32 ports_of(const struct flow *flow)
{
    return *(const u32 *)&flow->source_port;
}

// The 16-bit one's complement sum.
INLINE u16 folded(u64 sum)
{
    sum = (sum & 0xFFFFFFFF) + (sum >> 32);
    sum = (sum & 0xFFFF) + (sum >> 16);
    sum = (sum & 0xFFFF) + (sum >> 16);
    return sum + (sum >> 16);
}

// Writes the outer IP and UDP headers for a datagram of this length.
INLINE void write_headers(u32 *head, const struct flow *outer, bool is_v4, u8 traffic_class,
                          u32 length)
{
    bool is_too_long = length + 20 > 0xFFFF;  // Segmentation will then fill in the lengths.
    u32 udp_length = is_too_long ? 0 : bpf_htonl(length << 16);

    if (is_v4) {
        head[0] = bpf_htonl(0x45000000 | traffic_class << 16 | (is_too_long ? 0 : length + 20));
        head[1] = bpf_htonl(0x4000);  // It may not be fragmented.
        head[2] = bpf_htonl(64 << 24 | IPPROTO_UDP << 16);
        head[3] = outer->source.words[3];
        head[4] = outer->destination.words[3];
        head[5] = ports_of(outer);
        head[6] = udp_length;
        head[2] |= ~folded((u64)head[0] + head[1] + head[2] + head[3] + head[4]) << 16;
    } else {
        head[0] = bpf_htonl(6 << 28 | traffic_class << 20);
        head[1] = udp_length | bpf_htonl(IPPROTO_UDP << 8 | 64);
        __builtin_memcpy(&head[2], &outer->source, 32);
        head[10] = ports_of(outer);
        head[11] = udp_length;
    }
}

// Prepends the outer headers, followed by room for `more` bytes. Returns the offset of that room,
// or 0 on failure. Segmentation offload copies the headers and those bytes to every segment.
INLINE u32 wrap(struct __sk_buff *skb, const struct flow *outer, u8 traffic_class, u32 more,
                u32 inner_bytes)
{
    bool is_v4 = outer->version == 4;
    u32 head[12], head_bytes = is_v4 ? 28 : 48;
    u64 how = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L4_UDP |
              (is_v4 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV6) |
              BPF_F_ADJ_ROOM_ENCAP_L2(MIN(more, CAPABILITY_BYTES));

    if (bpf_skb_adjust_room(skb, head_bytes + more, BPF_ADJ_ROOM_MAC, how))
        return 0;
    write_headers(head, outer, is_v4, traffic_class, UDP_BYTES + more + inner_bytes);
    if (bpf_skb_store_bytes(skb, ETH_HLEN, head, head_bytes, BPF_F_RECOMPUTE_CSUM))
        return 0;
    return ETH_HLEN + head_bytes;
}

// Strips the outer headers, and sets ECN by RFC 6040, section 4.2. Returns 0 or a refusal.
INLINE enum reason unwrap(struct __sk_buff *skb, const struct packet *outer,
                          const struct packet *inner, u32 inner_at)
{
    bool is_v4 = inner->flow.version == 4;
    u8 outer_ecn = outer->traffic_class & ECN_BITS, inner_ecn = inner->traffic_class & ECN_BITS;
    u64 how = BPF_F_ADJ_ROOM_FIXED_GSO | (is_v4 ? DECAP_L3_IPV4 : DECAP_L3_IPV6);

    if (outer_ecn == 3 && !inner_ecn)
        return CONGESTION_MARK;
    if (bpf_skb_adjust_room(skb, ETH_HLEN - inner_at, BPF_ADJ_ROOM_MAC, how))
        return MALFORMED;
    if (inner->flow.version != outer->flow.version) {
        __be16 type = bpf_htons(is_v4 ? ETH_P_IP : ETH_P_IPV6);
        bpf_skb_store_bytes(skb, ETH_HLEN - 2, &type, 2, 0);
    }
    __be16 old;
    if (outer_ecn & 1 && inner_ecn && inner_ecn != 3 &&
        !bpf_skb_load_bytes(skb, ETH_HLEN, &old, 2)) {
        u32 shift = is_v4 ? 0 : 4;
        __be16 new = bpf_htons((bpf_ntohs(old) & ~(ECN_BITS << shift)) | outer_ecn << shift);
        if (is_v4)
            bpf_l3_csum_replace(skb, ETH_HLEN + 10, old, new, 2);
        bpf_skb_store_bytes(skb, ETH_HLEN, &new, 2, is_v4 ? 0 : BPF_F_RECOMPUTE_CSUM);
    }
    return 0;
}

// Bypasses routing, so it works with IP forwarding turned off.
INLINE int send_to(struct next_hop *hop)
{
    return bpf_redirect_neigh(hop->device, &hop->neighbour, sizeof(hop->neighbour), 0);
}
