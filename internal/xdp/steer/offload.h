// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

// With offload, the XDP program repeats the workers' decisions on ordinary packets:
// for busy flows, for listeners that need no flow, and in floods. It leaves any other
// packet to the workers. Start reading at offload.

#include "rewrite.h"
#include "tables.h"
#include "flowcache.h"
#include "stateless.h"
#include "cookie.h"

// The workers judge by these SYNs whether a flood goes on.
#define SYN_SAMPLES 512
// These packets of refused clients get a reset if their connection was open, or show in a trace.
#define DENIED_SAMPLES 256

enum { FIN = 1, SYN = 2, RST = 4, ACK = 16 };

// screen applies the traces and the access rules to a packet that is not in the flow cache.
// It returns HOP_VALID with the hop towards the client if the packet may go on, and else
// XDP_DROP or 0.
__attribute__((noinline)) __u64 screen(const struct packet *p, __u64 needs_ruling)
{
	volatile struct tables *t = shared_tables();
	struct lane *lane = own_lane();
	if (!t || !lane || !p)
		return 0;
	if (t->traced_count && (pair_is_traced(p->v6, p->key.addresses) || pair_is_traced(p->rewrite.action & OUTER6, p->rewrite.to)))
		return 0;
	if (!needs_ruling)
		return HOP_VALID;
	struct address client = address_in(p->v6, p->key.addresses, 0);
	__u64 ruling = find_ruling(t, client.hi, client.lo, (__u32)p->listener.settings, p->listener.key & LIMITED, p->flags == SYN);
	if (!ruling || ruling & HOP_VALID)
		return ruling;
	bool is_midstream = p->tcp_size && !(p->flags & SYN);
	if ((t->drops_traced || (is_midstream && !(ruling & EXPIRES))) && take_sample(&lane->denied_samples, t->clock, DENIED_SAMPLES))
		return 0;
	lane->drops[opaque(ruling) % REASONS]++;
	return XDP_DROP;
}

static __always_inline __u64 sum_addresses(bool v6, const struct key *k)
{
	__u64 sum = 0;
	EACH_WORD(i, v6)
		sum += add_halves(k->addresses[i]);
	return sum;
}

// parse_ordinary accepts whole TCP and UDP packets without IP options or extensions.
static __always_inline bool parse_ordinary(struct packet *p, bool v6, const __u8 *ip, const void *end)
{
	const int header = v6 ? 40 : 20;
	const __u8 *segment = ip + header;
	if ((void *)(segment + 8) > end || (v6 ? ip[0] >> 4 != 6 : ip[0] != 0x45 || *(__u16 *)(ip + 6) & bpf_htons(0x3fff)))
		return false;
	__u64 length = v6 ? bpf_ntohs(*(__u16 *)(ip + 4)) + 40 : bpf_ntohs(*(__u16 *)(ip + 2)), size = length - header;
	if (length < header + 8 || length > end - (void *)ip)
		return false;
	p->v6 = v6, p->length = length, p->key.ports = *(__u32 *)segment, p->key.proto = ip[v6 ? 6 : 9];
	EACH_WORD(i, v6)
		p->key.addresses[i] = ((__u64 *)(ip + (v6 ? 8 : 12)))[i];
	if (!v6 && fold(sum_addresses(v6, &p->key) + add_halves(*(__u64 *)ip) + *(__u32 *)(ip + 8)) != 0xffff)
		return false;
	p->flags = ACK;
	if (p->key.proto != IPPROTO_TCP)
		return p->key.proto == IPPROTO_UDP && bpf_ntohs(*(__u16 *)(segment + 4)) == size;
	if ((void *)(segment + 20) > end)
		return false;
	p->flags = segment[13] & (FIN | SYN | RST | ACK), p->tcp_size = (segment[12] >> 4) * 4;
	p->seq_end = bpf_ntohl(*(__u32 *)(segment + 4)) + size - p->tcp_size, p->ack = bpf_ntohl(*(__u32 *)(segment + 8));
	return p->tcp_size >= 20 && p->tcp_size <= size;
}

static __always_inline bool is_flood_syn(volatile struct tables *t, struct packet *p)
{
	if (p->flags != SYN || !p->listener.flood)
		return false;
	// The shared clock is quicker to read, but stops with fwd. Nobody would take a cookie back then.
	p->now = p->listener.key & SENDS_COOKIES ? bpf_ktime_get_coarse_ns() : (__u64)t->clock << TICK_SHIFT;
	struct lane *lane = own_lane();
	return lane && is_pending(p->listener.flood, p->now) && !take_sample(&lane->syn_samples, p->now >> TICK_SHIFT, SYN_SAMPLES);
}

static __always_inline void count(struct traffic *traffic, __u32 length)
{
	traffic->packets++;
	traffic->bytes += length;
}

// forward applies the packet's rewrite.
static __always_inline int forward(struct xdp_md *ctx, volatile struct tables *t, struct packet *p, bool v6)
{
	const int header = v6 ? 40 : 20;
	const struct rewrite *r = &p->rewrite;
	struct lane *lane = own_lane();
	struct egress egress = *egress_of(t, r->link, r->bucket);
	__u8 *ip = (void *)(long)ctx->data + opaque(p->l2) % 32, *segment = ip + header, *ttl = ip + (v6 ? 7 : 8);
	__u64 check_at = opaque(p->key.proto == IPPROTO_TCP ? 16 : 6) & 0x1e;
	__u16 *check = (void *)(segment + check_at), *end = (void *)(long)ctx->data_end;
	if (!lane || (void *)(segment + 8) > (void *)end || check + 1 > end)
		return MISS;
	if (p->length > r->mtu || (r->action != KEEP && *ttl <= 1) || !can_send(egress.device))
		return MISS;
	// A checksum equal to the pseudo-header's sum was left for hardware to finish.
	if (*check == fold(sum_addresses(v6, &p->key) + (p->key.proto << 8) + bpf_htons(p->length - header)) &&
	    finish_checksum(ctx, p->l2 + header, p->length - header, check_at))
		return MISS;
	if (p->flags & SYN) {
		if (p->listener.settings >> 48 && clamp_mss(ctx, p->l2 + header, p->tcp_size, p->listener.settings >> 48))
			return MISS;
		if (!(p->listener.key & UNTRACKED)) {
			lane->flood_syns++;
		} else if (p->flags == SYN) {
			lane->listener_syns[opaque(r->listener) % LISTENERS]++;
			lane->backend_syns[opaque(r->backend) % BACKENDS]++;
		}
	}
	lane->forwarded++;
	count(&lane->listeners[opaque(2 * r->listener + r->from_backend) % (2 * LISTENERS)], p->length);
	count(&lane->backends[opaque(2 * r->backend + r->from_backend) % (2 * BACKENDS)], p->length);

	if (r->action == TRANSLATE) {
		EACH_WORD(i, v6)
			((__u64 *)(ip + (v6 ? 8 : 12)))[i] = r->to[i];
		*(__u32 *)segment = r->rest;
		if (p->key.proto == IPPROTO_TCP)
			*check = update_checksum(*check, r->rest >> 32);
		else if (*check)
			*check = update_checksum(*check, r->rest >> 32) ?: 0xffff;
	}
	if (r->action != KEEP) {
		*ttl -= 1;
		if (!v6)
			*(__u16 *)(ip + 10) = update_checksum(*(__u16 *)(ip + 10), r->action == TRANSLATE ? r->rest >> 48 : 0xfffe);
	}
	return transmit(ctx, v6, r, egress, p->l2, p->length, v6 ? bpf_ntohs(*(__u16 *)ip) >> 4 : ip[1]);
}

// offload returns a verdict, MISS or CLAIMED. The barriers keep the packet's fields in memory, or
// the compiler would give each family its own copies.
static __always_inline int offload(struct xdp_md *ctx, volatile struct tables *t, struct packet *p, bool v6, const __u8 *ip, const void *end)
{
	if (!parse_ordinary(p, v6, ip, end))
		return MISS;
	barrier();
	bool cache_alone = p->flags == ACK && t->cache_in_use && !t->duties_beyond_syns;
	int listener = t->serving && !cache_alone ? find_listener(t, v6, &p->key, &p->listener) : -1;
	bool flood_syn = false, stateless = false;
	barrier();
	if (listener >= 0) {
		flood_syn = is_flood_syn(t, p);
		if (p->listener.key & UNTRACKED || (flood_syn && p->listener.key & PASSES_SYNS))
			stateless = choose_backend(t, v6, &p->key, &p->listener, listener, flood_syn, &p->rewrite);
	}
	barrier();
	bool cached = !stateless && p->flags == ACK && t->cache_in_use && use_entry(t, v6, p);
	barrier();
	if (!cached) {
		bool gets_cookie = flood_syn && p->listener.key & SENDS_COOKIES, needs_ruling = gets_cookie || p->listener.key & GATED;
		if (listener < 0)
			return MISS;
		if (!(stateless || needs_ruling) || !is_remote(t, v6, address_in(v6, p->key.addresses, 0)))
			return CLAIMED;
		if (needs_ruling || t->traced_count) {
			__u64 ruling = screen(p, needs_ruling);
			if (ruling == XDP_DROP)
				return XDP_DROP;
			if (ruling && gets_cookie)
				return send_cookie(ctx, p, ruling);
			if (!ruling || !stateless)
				return CLAIMED;
		}
	}
	barrier();
	return forward(ctx, t, p, v6);
}
