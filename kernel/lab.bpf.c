// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The lab's packet generator. It gives each small packet from one socket another source address,
// and redirects it with no socket buffer, as if from a network card. See lab/actors/pktgen.py.

#include "common.h"

#define FRAME_WORDS 8
#define STRIDE 2654435761  // A prime, so that one sender's row is far from the last one's.

struct load {
    union {  // Ethernet, IPv4 and UDP, from the first sender.
        u8 frame[FRAME_WORDS * 8];
        u64 words[FRAME_WORDS];
    };
    u64 sent;
    u32 senders, device;
};
SHARED_ARRAY(loads, struct load);

SEC("xdp")
int generate(struct xdp_md *context)
{
    struct load *load = at_index(&loads, 0);
    u64 *frame = (u64 *)(long)context->data;

    if (!load || !load->senders || frame + FRAME_WORDS > (u64 *)(long)context->data_end)
        return XDP_ABORTED;
    for (int word = 0; word < FRAME_WORDS; word++)
        frame[word] = load->words[word];
    u32 *header = (void *)frame + ETH_HLEN;
    header[3] = bpf_htonl(bpf_ntohl(header[3]) + load->sent++ * STRIDE % load->senders);
    u64 sum = (u64)header[0] + header[1] + (header[2] & 0xFFFF) + header[3] + header[4];
    sum = (sum & 0xFFFF) + (sum >> 16);
    sum = (sum & 0xFFFF) + (sum >> 16);
    header[2] = (header[2] & 0xFFFF) | ~(sum + (sum >> 16)) << 16;
    return bpf_redirect(load->device, 0);
}

// A sink for redirected frames. Dropping them with nftables would cost a socket buffer each.
SEC("xdp.frags")
int discard(void)
{
    return XDP_DROP;
}
