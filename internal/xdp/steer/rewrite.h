// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

// How the XDP program changes a packet and sends it, once it knows where to.
//
// Words hold packet bytes in network order, as they lie in memory. The Internet
// checksum works in either byte order, so nothing needs swapping.

#define MISS (-1) // the packet is steered as without offload
#define CLAIMED (-2) // the same, and it is known to be a listener's
#define GOLDEN_RATIO 0x9e3779b97f4a7c15ULL
#define MAC_MASK 0xffffffffffffULL

// Two addresses take one word in IPv4, and four in IPv6.
#define EACH_WORD(i, v6) _Pragma("unroll") for (int i = 0; i < 4; i++) if (i == 0 || (v6))

enum action { KEEP, TRANSLATE, IPIP, GRE, GUE, OUTER6 = 8 };

// What becomes of a packet. flowcache.Rewrite is the same.
struct rewrite {
	__u64 to[4]; // the new source and destination, or the tunnel's; IPv4's fit in the first word
	// The new ports:32, then the transport and IP checksum changes:16:16 or the
	// outer flow label:32.
	__u64 rest;
	__u64 mac;
	__u16 mtu, listener, backend;
	__u8 from_backend, action, link, bucket;
};

// The egress of one bucket of a link's flows. Each word is written atomically.
struct egress {
	__u64 mac_vlan;
	__u64 device; // ifindex:32, and the bits below
};
#define BUCKETS 64
#define CAN_TX (1ULL << 32)
#define CAN_REDIRECT (1ULL << 33)
#define SPREAD (1ULL << 34) // the link's buckets leave by several devices

static __always_inline bool can_send(__u64 device)
{
	return device & ((__u32)device == own_ifindex ? CAN_TX : CAN_REDIRECT);
}

static __always_inline __u64 mix(__u64 h, __u64 word)
{
	h = (h ^ word) * GOLDEN_RATIO;
	return h ^ h >> 32;
}

static __always_inline __u64 add_halves(__u64 word)
{
	return (word >> 32) + (__u32)word;
}

static __always_inline __u16 fold(__u64 sum)
{
	__u32 half = (sum + (sum << 32 | sum >> 32)) >> 32;
	return (half + (half << 16 | half >> 16)) >> 16;
}

static __always_inline __u16 update_checksum(__u16 check, __u16 change)
{
	__u32 sum = (__u16)~check + change;
	return ~(sum + (sum >> 16));
}

// finish_checksum completes a checksum that the sender left to hardware. It is
// global so that the verifier goes through its loop only once.
__attribute__((noinline)) int finish_checksum(struct xdp_md *ctx, __u32 start, __u32 length, __u32 field)
{
	void *end = (void *)(long)ctx->data_end;
	__u8 *segment = (void *)(long)ctx->data + (start & 0x7f), *at = segment;
	__u64 sum = 0;
	if (length >= 64 * 64)
		return MISS;
	// left is volatile so that the compiler cannot tie the loop to length. Each exit
	// from the loop would then be a new state for the verifier.
	volatile __u32 left = length;
	for (int i = 0; i < 64 && left >= 64; i++, at += 64, left -= 64) {
		if ((void *)(at + 64) > end)
			return MISS;
#pragma unroll
		for (int word = 0; word < 16; word++)
			sum += ((__u32 *)at)[word];
	}
	__u32 tail = length & 63;
	at = segment + (length & 63 * 64);
#pragma unroll
	for (__u32 size = 32; size > 0; size /= 2) {
		if (!(tail & size))
			continue;
		__u8 *piece = at + (tail & ~(2 * size - 1));
		if ((void *)(piece + size) > end)
			return MISS;
		if (size < 4)
			sum += size == 2 ? *(__u16 *)piece : *piece;
#pragma unroll
		for (__u32 word = 0; word < size / 4; word++)
			sum += ((__u32 *)piece)[word];
	}
	__u16 *check = (void *)(segment + (field & 0x1e)), value = ~fold(sum);
	if ((void *)(check + 1) > end)
		return MISS;
	*check = value == 0 && field == 6 ? 0xffff : value;
	return 0;
}

static __always_inline void write_ipv4(__u8 *ip, __u8 class, __u16 length, __u8 proto, __u64 addresses)
{
	__u64 first = 0x45 | class << 8 | (__u32)bpf_htons(length) << 16 | 0x40ULL << 48;
	__u32 second = 64 | proto << 8;
	*(__u64 *)ip = first;
	*(__u32 *)(ip + 8) = second | (__u32)(__u16)~fold(add_halves(first) + second + add_halves(addresses)) << 16;
	*(__u64 *)(ip + 12) = addresses;
}

// encapsulate writes the outer headers of a tunnel at ip.
static __always_inline bool encapsulate(bool v6, const struct rewrite *r, __u8 *ip, const void *end, __u32 length, __u8 class)
{
	__u8 kind = r->action & ~OUTER6, inner = v6 ? IPPROTO_IPV6 : IPPROTO_IPIP;
	__u8 proto = kind == GRE ? IPPROTO_GRE : kind == GUE ? IPPROTO_UDP : inner;
	length += kind == GRE ? 4 : kind == GUE ? 12 : 0;
	__u32 *shim;
	if (r->action & OUTER6) {
		if ((void *)(ip + 40 + 12) > end)
			return false;
		*(__u32 *)ip = bpf_htonl(6 << 28 | class << 20 | r->rest >> 32);
		*(__u32 *)(ip + 4) = bpf_htons(length) | proto << 16 | 64 << 24;
#pragma unroll
		for (int i = 0; i < 4; i++)
			((__u64 *)(ip + 8))[i] = r->to[i];
		shim = (void *)(ip + 40);
		barrier(); // or the compiler merges the two branches' last stores, which is hard to verify
	} else {
		if ((void *)(ip + 20 + 12) > end)
			return false;
		write_ipv4(ip, class, length + 20, proto, r->to[0]);
		shim = (void *)(ip + 20);
	}
	if (kind == GRE) {
		shim[0] = (__u32)bpf_htons(v6 ? ETH_P_IPV6 : ETH_P_IP) << 16;
	} else if (kind == GUE) {
		shim[0] = r->rest;
		shim[1] = bpf_htons(length);
		shim[2] = inner << 8;
	}
	return true;
}

// transmit replaces the Ethernet header of l2 bytes, adds the outer headers if
// the packet is tunnelled, and returns the verdict that sends it.
static __always_inline int transmit(struct xdp_md *ctx, bool v6, const struct rewrite *r, struct egress egress, int l2, __u32 length, __u8 class)
{
	__u8 kind = r->action & ~OUTER6;
	__u16 vlan = egress.mac_vlan >> 48;
	bool outer6 = kind >= IPIP ? r->action & OUTER6 : v6;
	int front = vlan ? 18 : 14;
	if (kind >= IPIP)
		front += (outer6 ? 40 : 20) + (kind == GRE ? 4 : kind == GUE ? 12 : 0);
	if (front != l2 && bpf_xdp_adjust_head(ctx, l2 - front))
		return XDP_ABORTED; // a driver without the headroom that XDP promises
	__u8 *eth = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end, *ip = eth + 14;
	if (eth + 18 > end)
		return XDP_ABORTED;
	*(__u64 *)eth = (r->mac & MAC_MASK) | egress.mac_vlan << 48;
	*(__u32 *)(eth + 8) = egress.mac_vlan >> 16;
	if (vlan) {
		*(__u32 *)(eth + 12) = bpf_htons(ETH_P_8021Q) | (__u32)bpf_htons(vlan) << 16;
		ip += 4;
	}
	*(__u16 *)(ip - 2) = outer6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);
	if (kind >= IPIP && !encapsulate(v6, r, ip, end, length, class))
		return XDP_ABORTED;
	return (__u32)egress.device == own_ifindex ? XDP_TX : bpf_redirect((__u32)egress.device, 0);
}
