// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Tunnels a client's packet from XDP straight to the outgoing device, with no socket buffer.
#pragma once

#include "mac.h"
#include "policer.h"

INLINE u64 sum_of(const struct address *address)
{
    return (u64)address->words[0] + address->words[1] + address->words[2] + address->words[3];
}

// The transport's checksum, in the frame.
INLINE u16 *checksum_in(struct xdp_md *frame, const struct flow *flow)
{
    u64 at = ETH_HLEN + ip_bytes(flow->version) + (flow->protocol == IPPROTO_TCP ? 16 : 6);
    u16 *checksum = (void *)(long)frame->data + at;
    return (void *)(checksum + 1) <= (void *)(long)frame->data_end ? checksum : 0;
}

INLINE bool may_redirect(struct xdp_md *frame, const struct link *link, const struct packet *packet)
{
    const struct flow *flow = &packet->flow;

    if (!link->has_xdp_redirect || link->link_state.ceiling || packet->tcp_flags & TCP_SYN ||
        ETH_HLEN + packet->size > frame->data_end - frame->data)
        return false;
    // With checksum offload, a virtual device leaves only the pseudo-header's sum in the field.
    // Such a packet needs a socket buffer, which tells the next device to finish the checksum.
    u16 *checksum = checksum_in(frame, flow);
    u64 rest = bpf_htons(flow->protocol) + bpf_htons(packet->size - ip_bytes(flow->version));
    return checksum &&
           *checksum != folded(sum_of(&flow->source) + sum_of(&flow->destination) + rest);
}

INLINE void readdress_frame(struct xdp_md *frame, struct flow *flow, const struct address *to)
{
    u64 change = folded(sum_of(&flow->destination)) + (u16)~folded(sum_of(to));
    u16 *checksum = checksum_in(frame, flow);
    u32 *header = (void *)(long)frame->data + ETH_HLEN, *end = (void *)(long)frame->data_end;

    if (checksum && flow->protocol == IPPROTO_TCP)
        *checksum = ~folded((u16)~*checksum + (u16)~folded(change));
    else if (checksum && *checksum)
        *checksum = folded(*checksum + change);
    if (flow->version == 4 && header + 5 <= end) {
        ((u16 *)header)[5] = ~folded((u16)~((u16 *)header)[5] + (u16)~folded(change));
        header[4] = to->words[3];
    } else if (header + 10 <= end) {
        __builtin_memcpy(&header[6], to->words, 16);
    }
    flow->destination = *to;
}

INLINE bool prepend(struct xdp_md *frame, const struct link *link, bool is_v4,
                    const struct packet *packet, const struct capability *capability)
{
    int head_bytes = is_v4 ? 28 : 48;

    if (bpf_xdp_adjust_head(frame, -head_bytes - CAPABILITY_BYTES))
        return false;
    u16 *ethernet = (void *)(long)frame->data;
    u32 *head = (void *)ethernet + ETH_HLEN, *after = (void *)head + head_bytes;
    if ((void *)after + CAPABILITY_BYTES > (void *)(long)frame->data_end)
        return false;
    __builtin_memcpy(ethernet, link->ethernet, 2 * ETH_ALEN);
    ethernet[6] = bpf_htons(is_v4 ? ETH_P_IP : ETH_P_IPV6);
    write_headers(head, &link->outer, is_v4, packet->traffic_class & ECN_BITS,
                  UDP_BYTES + CAPABILITY_BYTES + packet->size);
    __builtin_memcpy(after, capability, CAPABILITY_BYTES);
    return true;
}

INLINE int send_frame(struct xdp_md *frame, const struct link *link, const struct packet *packet,
                      const struct capability *capability)
{
    if (link->outer.version == 4 ? !prepend(frame, link, true, packet, capability)
                                 : !prepend(frame, link, false, packet, capability))
        return XDP_DROP;
    return frame->ingress_ifindex == link->hop.device ? XDP_TX : bpf_redirect(link->hop.device, 0);
}
