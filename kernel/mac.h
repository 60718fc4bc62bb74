// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The tunnel's MACs, on the kernel's own AES. See core/base/keys.py and core/link/capability.py.
#pragma once

#include "packet.h"

#define KPTR __attribute__((btf_type_tag("kptr")))

struct bpf_crypto_ctx {
    char opaque;
};

struct bpf_crypto_params {
    char type[14];
    u8 reserved[2];
    char algo[128];
    u8 key[256];
    u32 key_len;
    u32 authsize;
};

struct bpf_crypto_ctx *bpf_crypto_ctx_create(const struct bpf_crypto_params *params, u32 size,
                                             int *error) __ksym;
void bpf_crypto_ctx_release(struct bpf_crypto_ctx *context) __ksym;
int bpf_crypto_encrypt(struct bpf_crypto_ctx *context, const struct bpf_dynptr *from,
                       const struct bpf_dynptr *to, const struct bpf_dynptr *iv) __ksym;

enum purpose { FOR_CAPABILITY, FOR_FLOW4, FOR_FLOW6, FOR_FEEDBACK, PURPOSES };

struct cipher {
    struct bpf_crypto_ctx KPTR *context;
    u64 subkeys[2][2];  // CMAC's K1 and K2.
};
MAP(ciphers, ARRAY, u32, struct cipher, 0);  // For each link, one for each purpose.

struct key_context {
    u8 bytes[16];
    u64 subkeys[2][2];
    u32 number;  // Its index in `ciphers`.
};

// Python runs this once for each key.
SEC("syscall")
int install_key(struct key_context *key)
{
    struct bpf_crypto_params params = {.type = "skcipher", .algo = "ecb(aes)", .key_len = 16};
    struct cipher *cipher = at_index(&ciphers, key->number);
    int error = 0;

    if (!cipher)
        return 1;
    __builtin_memcpy(params.key, key->bytes, 16);
    __builtin_memcpy(cipher->subkeys, key->subkeys, sizeof(key->subkeys));
    struct bpf_crypto_ctx *context = bpf_crypto_ctx_create(&params, sizeof(params), &error);
    if (!context)
        return 1;
    context = bpf_kptr_xchg(&cipher->context, context);
    if (context)
        bpf_crypto_ctx_release(context);
    return 0;
}

// A CBC chain in progress. Its state is `scratch->block`.
struct chain {
    struct bpf_dynptr pointer;
    struct bpf_crypto_ctx *context;
    u64 *state;
    int failed;
};

INLINE struct cipher *chain_begin(struct chain *chain, struct scratch *scratch, u32 link,
                                  enum purpose purpose)
{
    struct cipher *cipher = at_index(&ciphers, link * PURPOSES + purpose);
    if (!cipher || !(chain->context = cipher->context))
        return 0;
    chain->state = scratch->block;
    chain->state[0] = chain->state[1] = chain->failed = 0;
    bpf_dynptr_from_mem(scratch->block, 16, 0, &chain->pointer);
    return cipher;
}

INLINE void chain_add(struct chain *chain, u64 first, u64 second)
{
    chain->state[0] ^= first;
    chain->state[1] ^= second;
    chain->failed |= bpf_crypto_encrypt(chain->context, &chain->pointer, &chain->pointer, 0);
}

INLINE bool chain_end(struct chain *chain)
{
    *(volatile u64 *)&chain->pointer = 0;  // Or the verifier keeps helpers off this stack slot.
    return !chain->failed;
}

// The keyed digest of a flow, in `scratch->block[0]`.
INLINE bool digest(struct scratch *scratch, u32 link, const struct flow *flow)
{
    struct chain chain;
    u64 rest = flow->protocol | (u64)flow->source_port << 8 | (u64)flow->destination_port << 24;

    if (!chain_begin(&chain, scratch, link, flow->version == 4 ? FOR_FLOW4 : FOR_FLOW6))
        return false;
    if (flow->version == 4) {
        chain_add(&chain, flow->source.words[3] | (u64)flow->destination.words[3] << 32, rest);
    } else {
        chain_add(&chain, flow->source.halves[0], flow->source.halves[1]);
        chain_add(&chain, flow->destination.halves[0], flow->destination.halves[1]);
        chain_add(&chain, rest, 0);
    }
    return chain_end(&chain);
}

#define CAPABILITY_FIRST_BYTE 0x11
#define BODY_BYTES 24

enum capability_flag {
    DISTINCT = 1,
    PROBE = 2,
    IS_BEST_EFFORT = 4,  // Python's BEST_EFFORT. Here that name is a verdict.
    RETURN = 8,
    UNVERIFIED = 16,
    SHARED = 32,
};

struct capability {
    union {
        struct {
            u8 first, flags, key_id, serial;
            __be32 mbox;
            __be64 time_us;
            __be32 row;
            __be16 period, byte;
        };
        u64 body[3];
    };
    u64 mac[2];
};

// A capability's MAC, in `scratch->block`. A keepalive has no flow.
INLINE bool capability_mac(struct scratch *scratch, u32 link, const struct capability *capability,
                           const struct flow *flow, bool has_flow)
{
    struct chain chain;

    if (has_flow && !digest(scratch, link, flow))
        return false;
    u64 flow_digest = has_flow ? scratch->block[0] : 0;
    if (!chain_begin(&chain, scratch, link, FOR_CAPABILITY))
        return false;
    // Common capabilities of one millisecond have the same first block, so its result is cached.
    if (scratch->last_link == link + 1 && scratch->last_block[0] == capability->body[0] &&
        scratch->last_block[1] == capability->body[1]) {
        chain.state[0] = scratch->last_result[0];
        chain.state[1] = scratch->last_result[1];
    } else {
        chain_add(&chain, capability->body[0], capability->body[1]);
        __builtin_memcpy(scratch->last_block, capability->body, 16);
        __builtin_memcpy(scratch->last_result, chain.state, 16);
        scratch->last_link = chain.failed ? 0 : link + 1;
    }
    chain_add(&chain, capability->body[2], flow_digest);
    return chain_end(&chain);
}

INLINE bool is_block(const struct scratch *scratch, const u64 *tag)
{
    return !((scratch->block[0] ^ tag[0]) | (scratch->block[1] ^ tag[1]));
}

#define FEEDBACK_FIRST_BYTE 0x21
#define MAX_CAPABILITIES 15
#define READING_BYTES 20
#define VERIFIED_SOURCE_BYTES 40
#define MAX_BODY_BYTES (READING_BYTES + MAX_CAPABILITIES * VERIFIED_SOURCE_BYTES)

struct feedback {
    union {
        struct {
            u8 first, key_id, capabilities, verified_sources;
            __be32 time_s;
        };
        u64 head;
    };
    u64 tag[2];
};

// AES-CMAC (RFC 4493) of the start of `scratch->message`, in `scratch->block`. Zero if it worked.
__noinline int cmac(u32 link, u32 bytes)
{
    struct scratch *scratch = at_index(&scratches, 0);
    struct cipher *cipher;
    struct chain chain;
    u64 end = bytes;

    barrier_var(end);
    if (!scratch || end < 16 || end > 16 + MAX_BODY_BYTES ||
        !(cipher = chain_begin(&chain, scratch, link, FOR_FEEDBACK)))
        return 1;
    u8 *message = (u8 *)scratch->message;
    bool is_padded = end % 16;
    // Every length is a multiple of four.
    for (u64 at = end, step = 0; at % 16 && step < 3 && at <= sizeof(scratch->message) - 4;
         at += 4, step++)
        *(u32 *)(message + at) = step ? 0 : bpf_htonl(0x80000000);
    u64 first = is_padded ? cipher->subkeys[1][0] : cipher->subkeys[0][0];
    u64 second = is_padded ? cipher->subkeys[1][1] : cipher->subkeys[0][1];
    for (u32 word = 0; word < sizeof(scratch->message) / 8; word += 2) {
        if (word * 8 + 16 >= bytes) {
            chain_add(&chain, scratch->message[word] ^ first, scratch->message[word + 1] ^ second);
            break;
        }
        chain_add(&chain, scratch->message[word], scratch->message[word + 1]);
    }
    return !chain_end(&chain);
}

// Feedback's tag, in `scratch->block`. Its body must be at `scratch->message[2]`.
INLINE bool feedback_tag(struct scratch *scratch, u32 link, u64 head, u32 body_bytes,
                         const struct flow *flow, bool has_flow)
{
    if (has_flow && !digest(scratch, link, flow))
        return false;
    scratch->message[0] = head;
    scratch->message[1] = has_flow ? scratch->block[0] : 0;
    return !cmac(link, 16 + body_bytes);
}
