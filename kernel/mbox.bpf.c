// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The mbox's packet step. What is rare goes to Python, which has the same rows.

#include "mac.h"
#include "verified_sources.h"
#include "xdp_redirect.h"

#define PROBE_GAP_NS (10 * MS)
#define REPLY_LIFE_S 10
#define ANNOUNCEMENT_FIRST_BYTE 0x31
#define NOT_OURS TC_ACT_UNSPEC  // So that other programs and filters still see it.

SHARED_ARRAY(leases, u64);  // From a local port to a row. See core/ports.py.

// One buffer on its way to a CHM.
struct passage {
    struct packet packet;
    struct capability capability;
    struct load load;
    s64 now_ns;
    u32 link, site, row;
    u8 flags;
};

INLINE struct passage *blank_passage(void)
{
    struct scratch *scratch = at_index(&scratches, 0);
    _Static_assert(sizeof(struct passage) <= sizeof(scratch->outer), "it must fit");
    return scratch ? __builtin_memset(scratch->outer, 0, sizeof(struct passage)) : 0;
}

// Makes its capability, and counts it as sent. Zero if it worked.
__noinline int issue(struct passage *passage)
{
    struct scratch *scratch = at_index(&scratches, 0);
    struct settings *own = at_index(&settings, 0);
    if (!passage || !scratch || !own)
        return 1;
    struct link *link = at_index(&links, passage->link);
    struct site *site = at_index(&sites, passage->site);
    struct row *row = at_index(&rows, passage->row);
    if (!link || !site || !row)
        return 1;

    struct packet *packet = &passage->packet;
    struct load *load = &passage->load;
    s64 now_ns = passage->now_ns;
    struct capability capability = {
        .first = CAPABILITY_FIRST_BYTE,
        .flags = passage->flags,
        .key_id = link->key_id,
        .mbox = bpf_htonl(link->mbox_id),
        .row = bpf_htonl(passage->flags & STRANGER ? passage->site : 0),
    };
    // Every segment gets a copy, so a distinct one names the byte whose segment it speaks for.
    if (load->packets == 1 || packet->flow.protocol == IPPROTO_TCP) {
        if (now_ns >= link->outlet.next_probe_ns) {
            link->outlet.next_probe_ns = now_ns + PROBE_GAP_NS;
            capability.flags |= DISTINCT | PROBE;
        }
        if (!(passage->flags & STRANGER) &&
            (capability.serial = take_sample(link, site, row, load->bytes, now_ns))) {
            capability.flags |= DISTINCT;
            capability.row = bpf_htonl(passage->row);
            capability.period = bpf_htons((u64)row->period_start_ns / MS);
        }
        if (load->packets > 1 && capability.flags & DISTINCT) {
            u32 lot = capability.flags & PROBE ? 0 : bpf_get_prandom_u32();
            capability.flags |= SHARED;
            capability.byte = bpf_htons(packet->sequence + lot % (packet->size - packet->header_bytes));
        }
    }
    u64 time_us = (u64)(now_ns + own->unix_offset_ns) / 1000;
    capability.time_us = bpf_cpu_to_be64(capability.flags & DISTINCT ? time_us : time_us & ~1023);
    if (!capability_mac(scratch, passage->link, &capability, &packet->flow, true))
        return 1;
    capability.mac[0] = scratch->block[0];
    capability.mac[1] = scratch->block[1];
    passage->capability = capability;

    u64 sent_bytes = __sync_fetch_and_add(&link->outlet.sent_bytes, load->bytes);
    if (capability.flags & DISTINCT) {
        struct event *event = &scratch->event;
        u64 ceiling = link->outlet.ceiling;
        s64 rest_ns = ceiling ? takes_ns(load->bytes - load->first_bytes, ceiling) : 0;
        s64 waits_ns = backlog_ns(link, now_ns) - rest_ns - BURST_NS;
        event->numbers[0] = now_ns;
        event->numbers[1] = MAX(waits_ns, 0);
        event->numbers[2] = sent_bytes + load->first_bytes;
        event->numbers[3] = load->first_bytes - FRAME_BYTES;
        event->numbers[4] = link->outlet.surcharge_bytes;
        __builtin_memcpy(event->data, capability.body, BODY_BYTES);
        tell(&trusted, event, ISSUED, passage->link, BODY_BYTES);
    }
    return 0;
}

// Puts the packet into the tunnel. Zero if it worked.
INLINE int stamp(struct __sk_buff *skb, struct passage *passage, const struct link *link)
{
    struct packet *packet = &passage->packet;
    bool is_own = same(&packet->flow.source, &link->outer.source);
    u8 traffic_class = packet->traffic_class & (is_own ? 0xFF : ECN_BITS);
    u32 at = issue(passage) ? 0 : wrap(skb, &link->outer, traffic_class, CAPABILITY_BYTES, packet->size);

    return !at || bpf_skb_store_bytes(skb, at, &passage->capability, CAPABILITY_BYTES, BPF_F_RECOMPUTE_CSUM);
}

#define UNDECIDED REASONS

// The order of checks for a client's packet. At XDP there is no `skb`.
INLINE enum reason admit(struct __sk_buff *skb, bool is_xdp, struct passage *passage, struct route *route,
                         struct link *link, bool is_last)
{
    struct packet *packet = &passage->packet;
    struct settings *own = at_index(&settings, 0);
    struct site *site = at_index(&sites, route->site);

    if (packet->fault || !own || !site)
        return packet->fault ?: MALFORMED;
    if (is_martian(&packet->flow, route, link))
        return MARTIAN;
    if (site->blocks && on_list(BLOCKS, route->site, &packet->flow))
        return BLOCKED;
    struct segments segments = segments_of(is_xdp ? 0 : skb->gso_size, packet);
    if (segments.first_bytes > link->inner_mtu)
        return OVERSIZED;
    s64 now_ns = passage->now_ns = bpf_ktime_get_ns();
    struct address key = sender_of(own, &packet->flow);
    passage->link = route->link;
    passage->site = route->site;
    passage->load = load_of(link, segments);
    passage->row = row_of(site, route->site, &key, &packet->flow, now_ns);
    passage->flags = passage->row ? RETURN : RETURN | STRANGER;
    struct row *row = passage->row ? at_index(&rows, passage->row) : 0;
    if (row)
        return judge(link, site, row, passage->load, now_ns, is_last);

    struct opening *opening = 0;
    enum lane lane = lane_of(packet, &opening);
    if (opening && opening->parts_read < HELLO_PARTS && packet->size > packet->header_bytes &&
        packet->sequence - opening->first_sequence < HELLO_BYTES) {
        if (is_xdp)
            return UNDECIDED;  // Its token counts even if the packet is dropped.
        opening->parts_read++;
        copy_up(&proofs, skb, packet->size, HELLO_PART, route->link, opening->first_sequence);
    }
    return judge_stranger(link, &site->strangers, lane, scatter(own, &key, 0), passage->load, now_ns,
                          is_last);
}

INLINE int pass_through(struct __sk_buff *skb, struct passage *passage, struct route *route,
                        struct link *link)
{
    struct packet *packet = &passage->packet;
    enum reason verdict = packet->is_icmp ? OVERSIZED : admit(skb, false, passage, route, link, true);

    if (verdict == OVERSIZED) {
        copy_up(&doubtful, skb, packet->size, ODD, route->link, 0);
        return TC_ACT_SHOT;
    }
    count(route->link, verdict, passage->load.packets ?: 1);
    if ((verdict = in_effect(link, verdict)) > BEST_EFFORT)
        return TC_ACT_SHOT;
    note_door(route, &packet->flow, skb->ifindex);
    if (packet->tcp_flags & TCP_SYN)
        clamp_mss(skb, packet->flow.version, packet->header_bytes, link->inner_mtu);
    readdress(skb, &packet->flow, &route->origin, false);
    passage->flags |= verdict == BEST_EFFORT ? IS_BEST_EFFORT : 0;
    return stamp(skb, passage, link) ? TC_ACT_SHOT : send_to(&link->hop);
}

// A reply that has come out of the tunnel.
INLINE int give_back(struct __sk_buff *skb, struct packet *reply, struct link *link, u32 number)
{
    struct flow *flow = &reply->flow;
    bool is_own = same(&flow->destination, &link->outer.source);
    struct route *route = route_at(&flow->source, flow->source_port, flow->protocol, flow->version,
                                   is_own ? ORIGIN : BACK + number);

    if (!route || route->link != number)
        return refuse(number, UNPROTECTED);
    if (is_own)
        return NOT_OURS;
    readdress(skb, flow, &route->front, true);
    if (reply->tcp_flags & TCP_SYN) {
        struct flow asked = reversed(flow);
        struct handshake handshake = {reply->acknowledged, reply->sequence + 1};
        clamp_mss(skb, flow->version, reply->header_bytes, link->inner_mtu);
        bpf_map_delete_elem(&opened, &asked);
        bpf_map_update_elem(&answered, &asked, &handshake, BPF_ANY);
    }
    return bpf_redirect_neigh(door_of(route, &flow->destination), 0, 0, 0);
}

// What a CHM has sent on the tunnel's ports.
__noinline int open_feedback(struct __sk_buff *skb, struct packet *outer, u32 number)
{
    struct scratch *scratch = at_index(&scratches, 0);
    struct link *link = at_index(&links, number);
    struct feedback feedback;

    if (!outer || !scratch || !link)
        return TC_ACT_SHOT;
    struct packet *reply = blank_packet(scratch);
    u32 at = ETH_HLEN + outer->header_bytes, end = ETH_HLEN + outer->size;
    if (outer->fault || bpf_skb_load_bytes(skb, at, &feedback, sizeof(feedback)))
        return refuse(number, MALFORMED);
    if (feedback.first == ANNOUNCEMENT_FIRST_BYTE) {
        copy_up(&control, skb, outer->size, ON_TUNNEL, number, 0);
        return TC_ACT_SHOT;
    }
    u64 bytes = feedback.capabilities * BODY_BYTES + feedback.vouchers * VOUCHER_BYTES;
    bytes += bytes ? READING_BYTES : 0;
    barrier_var(bytes);
    at += sizeof(feedback);
    if (feedback.first != FEEDBACK_FIRST_BYTE || bytes > MOST_BODY_BYTES || at + bytes > end ||
        (bytes >= 1 && bpf_skb_load_bytes(skb, at, &scratch->message[2], bytes)))
        return refuse(number, MALFORMED);
    bool has_reply = at + bytes < end;
    if (has_reply && (!parse(skb, false, at + bytes, end, reply) || reply->fault))
        return refuse(number, reply->fault ?: MALFORMED);
    if (!feedback_tag(scratch, number, feedback.head, bytes, &reply->flow, has_reply) ||
        !is_block(scratch, feedback.tag))
        return refuse(number, bytes || has_reply ? FORGED : WRONG_KEY);
    if (reply->is_icmp && !same(&reply->flow.destination, &link->outer.source)) {
        copy_up(&trusted, skb, outer->size, ON_TUNNEL, number, 0);
        return TC_ACT_SHOT;
    }
    if (bytes >= 1 && !bpf_skb_load_bytes(skb, at, scratch->event.data + 8, bytes)) {
        *(u64 *)scratch->event.data = feedback.head;
        tell(&trusted, &scratch->event, FEEDBACK, number, 8 + bytes);
    }
    if (!has_reply)
        return TC_ACT_SHOT;
    s64 skew_s = bpf_ntohl(feedback.time_s) - (s64)(bpf_ktime_get_coarse_ns() / SECOND) - link->chm_lead_s;
    if (skew_s > REPLY_LIFE_S || skew_s < -REPLY_LIFE_S)
        return refuse(number, STALE);
    enum reason refusal = unwrap(skb, outer, reply, at + bytes);
    return refusal ? refuse(number, refusal) : give_back(skb, reply, link, number);
}

// The link whose CHM has sent this on the tunnel's ports, or -1.
INLINE int link_from(const struct packet *packet)
{
    const struct flow *flow = &packet->flow;
    if (flow->protocol != IPPROTO_UDP || packet->is_icmp)
        return -1;
    struct route *route = route_at(&flow->source, 0, 0, flow->version, CHM);
    struct link *link = route ? at_index(&links, route->link) : 0;
    for (int pair = 0; link && pair < PAIRS; pair++)
        if (link->open_ports[pair] == ports_of(flow))
            return route->link;
    return -1;
}

SEC("xdp.frags")
int mbox_early(struct xdp_md *frame)
{
    struct passage *passage = blank_passage();

    if (!passage || !parse_xdp(frame, &passage->packet))
        return XDP_PASS;
    struct packet *packet = &passage->packet;
    struct route *route = route_to(&packet->flow, FRONT);
    struct link *link = route ? at_index(&links, route->link) : 0;
    if (!link) {
        enum reason refusal = bar_from_front_end(&packet->flow);
        if (refusal)
            count(0, refusal, 1);
        return refusal ? XDP_DROP : XDP_PASS;
    }
    if (link->is_dry)
        return XDP_PASS;
    bool is_last = frame->ingress_ifindex == route->device && has_shortcut(frame, link, packet);
    enum reason verdict = admit(0, true, passage, route, link, is_last);
    // A martian may be feedback, and whoever sent too much at once must be told.
    if (verdict == UNDECIDED || verdict == MARTIAN || verdict == OVERSIZED ||
        (verdict <= BEST_EFFORT && !is_last))
        return XDP_PASS;
    count(route->link, verdict, 1);
    if (verdict > BEST_EFFORT)
        return XDP_DROP;
    note_door(route, &packet->flow, route->device);
    readdress_frame(frame, &packet->flow, &route->origin);
    passage->flags |= verdict == BEST_EFFORT ? IS_BEST_EFFORT : 0;
    return issue(passage) ? XDP_DROP : send_frame(frame, link, packet, &passage->capability);
}

SEC("tc")
int mbox_ingress(struct __sk_buff *skb)
{
    struct passage *passage = blank_passage();

    if (!passage)
        return NOT_OURS;
    struct packet *packet = &passage->packet;
    if (skb->pkt_type != PACKET_HOST || !parse_skb(skb, packet))
        return NOT_OURS;
    struct route *route = route_to(&packet->flow, FRONT);
    struct link *link = route ? at_index(&links, route->link) : 0;
    if (!link || same(&packet->flow.source, &link->outer.destination)) {
        int number = link_from(packet);
        if (number >= 0)
            return open_feedback(skb, packet, number);
    }
    if (link)
        return pass_through(skb, passage, route, link);
    enum reason refusal = bar_from_front_end(&packet->flow);
    return refusal ? refuse(0, refusal) : NOT_OURS;
}

// The output queues are fed by the next filter. While nothing is shaped, they are passed by.
INLINE int to_output(const struct link *link)
{
    return link->outlet.ceiling ? TC_ACT_UNSPEC : TC_ACT_OK;
}

// The sender that has this local port, or else the strangers' row of the link's first site.
INLINE u32 leaseholder(const struct packet *packet, const struct link *link, u32 number)
{
    const struct flow *flow = &packet->flow;
    u64 *lease = at_index(&leases, (flow->version == 6) << 16 | bpf_ntohs(flow->source_port));
    struct row *row = lease && *lease ? at_index(&rows, *lease) : 0;
    struct site *site = row ? at_index(&sites, row->site) : 0;

    if (!site || row->generation != *lease >> 32 || site->link != number ||
        packet->tcp_flags & TCP_RST)
        return link->first_site;
    return *lease;
}

SEC("tc")
int mbox_egress(struct __sk_buff *skb)
{
    struct passage *passage = blank_passage();

    if (!passage)
        return NOT_OURS;
    struct packet *packet = &passage->packet;
    if (!parse_skb(skb, packet) || packet->is_icmp)
        return NOT_OURS;
    bool is_udp = packet->flow.protocol == IPPROTO_UDP;
    struct route *route = is_udp ? route_at(&packet->flow.destination, 0, 0, packet->flow.version, CHM) : 0;
    struct link *link = route ? at_index(&links, route->link) : 0;
    if (link && ports_of(&packet->flow) == ports_of(&link->outer))
        return to_output(link);
    if (skb->ingress_ifindex || !(route = route_to(&packet->flow, ORIGIN)) ||
        !(link = at_index(&links, route->link)))
        return NOT_OURS;
    if (packet->fault)
        return refuse(route->link, MALFORMED);

    passage->link = route->link;
    passage->row = leaseholder(packet, link, route->link);
    struct row *row = at_index(&rows, passage->row);
    struct site *site = row ? at_index(&sites, passage->site = row->site) : 0;
    if (!site)
        return TC_ACT_SHOT;
    passage->now_ns = bpf_ktime_get_ns();
    passage->load = load_of(link, segments_of(skb->gso_size, packet));
    enum reason verdict = judge(link, site, row, passage->load, passage->now_ns, true);
    count(route->link, verdict, passage->load.packets);
    if ((verdict = in_effect(link, verdict)) > BEST_EFFORT)
        return TC_ACT_STOLEN;  // To TCP that is a loss. A plain drop would be an error.
    if (packet->tcp_flags & TCP_SYN && link->own_flags)
        clamp_mss(skb, packet->flow.version, packet->header_bytes, link->inner_mtu);
    passage->flags = link->own_flags | (verdict == BEST_EFFORT ? IS_BEST_EFFORT : 0);
    return stamp(skb, passage, link) ? TC_ACT_SHOT : to_output(link);
}
