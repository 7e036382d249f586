// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

// The flow cache applies the rewrites that the workers have chosen to the
// ordinary packets of busy flows. Package internal/xdp/flowcache writes the
// entries. Start reading at from_cache.
//
// Words hold packet bytes in network order, as they lie in memory. The Internet
// checksum works in either byte order, so nothing needs swapping.

#define PROBES 4
#define MISS (-1)

enum action { KEEP, TRANSLATE, IPIP, GRE, GUE, OUTER6 = 8 };

// An entry consists of the words below. A pair of addresses takes n words: one in
// cache4 and four in cache6.
//
//	addresses
//	id:       ports:32 protocol:8 action:8 link:8 tag:1 bucket:6
//	          (only the workers read the tag)
//	new addresses, or the tunnel's
//	rest:     new ports:32, then the transport and IP checksum changes:16:16
//	          or the outer flow label:32
//	hop:      MAC:48 MTU:16
//	check:    a hash of all of the above
//	counter:  packets:26 bytes:38
//	progress: the latest TCP segment's end:32 and acknowledgement:32
#define ID(n) (n)
#define TO(n) (n + 1)
#define REST(n) (2 * n + 1)
#define HOP(n) (2 * n + 2)
#define CHECK(n) (2 * n + 3)
#define COUNTER(n) (2 * n + 4)
#define PROGRESS(n) (2 * n + 5)
#define KEY_MASK 0xffffffffffULL
#define MAC_MASK 0xffffffffffffULL

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); // set at load
	__type(key, __u32);
	__type(value, __u64[8]);
} cache4 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64[16]);
} cache6 SEC(".maps");

// The egress of one bucket of a link's flows. Each word is written atomically.
struct egress {
	__u64 mac_vlan;
	__u64 device; // ifindex:32, and the bits below
};
#define BUCKETS 64
#define CAN_TX (1ULL << 32)
#define CAN_REDIRECT (1ULL << 33)

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 256 * BUCKETS);
	__type(key, __u32);
	__type(value, struct egress);
} exits SEC(".maps");

const volatile __u64 cache_seed;
const volatile __u32 cache_shift;

static __always_inline __u64 mix(__u64 h, __u64 word)
{
	h = (h ^ word) * 0x9e3779b97f4a7c15ULL;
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

// find_entry copies the flow's entry to e, and returns the original. A worker
// may be writing it, and BPF has no memory barrier on older kernels, so the
// copy is used only if it agrees with its check word.
static __always_inline __u64 *find_entry(const int n, __u64 *e, const __u64 *addresses, __u64 id)
{
	__u64 h = cache_seed;
#pragma unroll
	for (int i = 0; i < n; i++)
		h = mix(h, e[i] = addresses[i]);
	__u32 home = (h ^ id) * 0x9e3779b97f4a7c15ULL >> cache_shift;
#pragma unroll
	for (__u32 probe = 0; probe < PROBES; probe++) {
		__u32 slot = home ^ probe;
		volatile __u64 *entry = bpf_map_lookup_elem(n == 1 ? (void *)&cache4 : (void *)&cache6, &slot);
		if (!entry)
			return NULL;
		__u64 found = entry[ID(n)], differs = (found ^ id) & KEY_MASK;
#pragma unroll
		for (int i = 0; i < n; i++)
			differs |= entry[i] ^ e[i];
		if (differs)
			continue;
		__u64 check = mix(h, e[ID(n)] = found);
#pragma unroll
		for (int i = TO(n); i < CHECK(n); i++)
			check += mix(h + i, e[i] = entry[i]);
		return check == entry[CHECK(n)] ? (__u64 *)entry : NULL;
	}
	return NULL;
}

// encapsulate writes the outer headers of a tunnel at ip.
static __always_inline bool encapsulate(const int n, const __u64 *e, __u8 *ip, const void *end, __u32 length, __u8 class)
{
	__u8 action = e[ID(n)] >> 40, kind = action & ~OUTER6, inner = n == 1 ? IPPROTO_IPIP : IPPROTO_IPV6;
	__u8 proto = kind == GRE ? IPPROTO_GRE : kind == GUE ? IPPROTO_UDP : inner;
	length += kind == GRE ? 4 : kind == GUE ? 12 : 0;
	__u32 *shim;
	if (n > 1 && action & OUTER6) {
		if ((void *)(ip + 40 + 12) > end)
			return false;
		*(__u32 *)ip = bpf_htonl(6 << 28 | class << 20 | e[REST(n)] >> 32);
		*(__u32 *)(ip + 4) = bpf_htons(length) | proto << 16 | 64 << 24;
#pragma unroll
		for (int i = 0; i < n; i++)
			((__u64 *)(ip + 8))[i] = e[TO(n) + i];
		shim = (void *)(ip + 40);
	} else {
		if ((void *)(ip + 20 + 12) > end)
			return false;
		__u64 first = 0x45 | class << 8 | (__u32)bpf_htons(length + 20) << 16 | 0x40ULL << 48;
		__u32 second = 64 | proto << 8;
		*(__u64 *)ip = first;
		*(__u32 *)(ip + 8) = second | (__u32)(__u16)~fold(add_halves(first) + second + add_halves(e[TO(n)])) << 16;
		*(__u64 *)(ip + 12) = e[TO(n)];
		shim = (void *)(ip + 20);
	}
	if (kind == GRE) {
		shim[0] = (__u32)bpf_htons(n == 1 ? ETH_P_IP : ETH_P_IPV6) << 16;
	} else if (kind == GUE) {
		shim[0] = e[REST(n)];
		shim[1] = bpf_htons(length);
		shim[2] = inner << 8;
	}
	return true;
}

// rewrite_ethernet replaces the Ethernet header of l2 bytes, and adds the outer
// headers if the flow is tunnelled.
static __always_inline bool rewrite_ethernet(struct xdp_md *ctx, const int n, const __u64 *e, __u64 mac_vlan, int l2, __u32 length, __u8 class)
{
	__u8 action = e[ID(n)] >> 40, kind = action & ~OUTER6;
	__u16 vlan = mac_vlan >> 48;
	bool v6 = kind >= IPIP ? action & OUTER6 : n > 1;
	int front = vlan ? 18 : 14;
	if (kind >= IPIP)
		front += (v6 ? 40 : 20) + (kind == GRE ? 4 : kind == GUE ? 12 : 0);
	if (front != l2 && bpf_xdp_adjust_head(ctx, l2 - front))
		return false;
	__u8 *eth = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end, *ip = eth + 14;
	if (eth + 18 > end)
		return false;
	__u16 type = v6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);
	*(__u64 *)eth = (e[HOP(n)] & MAC_MASK) | mac_vlan << 48;
	*(__u32 *)(eth + 8) = mac_vlan >> 16;
	if (vlan) {
		*(__u32 *)(eth + 12) = bpf_htons(ETH_P_8021Q) | (__u32)bpf_htons(vlan) << 16;
		ip += 4;
	}
	*(__u16 *)(ip - 2) = type;
	return kind < IPIP || encapsulate(n, e, ip, end, length, class);
}

// from_cache forwards an ordinary packet of a cached flow and returns the verdict.
// It leaves any other packet unchanged, and returns MISS. The IP header starts l2
// bytes into the frame.
static __always_inline int from_cache(struct xdp_md *ctx, bool v6, int l2, __u8 *ip, const void *end)
{
	const int n = v6 ? 4 : 1, header = v6 ? 40 : 20;
	__u8 *segment = ip + header, *ttl = ip + (v6 ? 7 : 8);
	__u64 *addresses = (void *)(ip + (v6 ? 8 : 12));
	if ((void *)(segment + 8) > end)
		return MISS;
	__u8 proto = ip[v6 ? 6 : 9];
	__u32 length = v6 ? bpf_ntohs(*(__u16 *)(ip + 4)) + 40 : bpf_ntohs(*(__u16 *)(ip + 2));
	__u32 size = length - header;
	if (v6 ? ip[0] >> 4 != 6 : ip[0] != 0x45 || *(__u16 *)(ip + 6) & bpf_htons(0x3fff))
		return MISS;
	if (length < header + 8 || length > end - (void *)ip)
		return MISS;

	__u16 *check = (void *)(segment + 6);
	__u64 progress = 0;
	if (proto == IPPROTO_TCP) {
		if ((void *)(segment + 20) > end)
			return MISS;
		__u32 offset = (segment[12] >> 4) * 4;
		if ((segment[13] & 0x17) != 0x10 || offset < 20 || offset > size) // ACK, and no SYN, FIN or RST
			return MISS;
		check = (void *)(segment + 16);
		progress = (bpf_ntohl(*(__u32 *)(segment + 4)) + size - offset) | (__u64)bpf_ntohl(*(__u32 *)(segment + 8)) << 32;
	} else if (proto != IPPROTO_UDP || bpf_ntohs(*(__u16 *)(segment + 4)) != size) {
		return MISS;
	}

	__u64 e[CHECK(4)];
	__u64 *entry = find_entry(n, e, addresses, *(__u32 *)segment | (__u64)proto << 32);
	if (!entry)
		return MISS;
	__u8 action = e[ID(n)] >> 40;
	__u32 egress_index = (e[ID(n)] >> 48 & 0xff) * BUCKETS + (e[ID(n)] >> 57) % BUCKETS;
	const volatile struct egress *egress = bpf_map_lookup_elem(&exits, &egress_index);
	if (!egress || length > e[HOP(n)] >> 48 || (action != KEEP && *ttl <= 1))
		return MISS;
	__u64 device = egress->device;
	bool same_device = (__u32)device == own_ifindex;
	if (!(device & (same_device ? CAN_TX : CAN_REDIRECT)))
		return MISS;

	__u64 address_sum = 0;
#pragma unroll
	for (int i = 0; i < n; i++)
		address_sum += add_halves(e[i]);
	if (!v6 && fold(address_sum + add_halves(*(__u64 *)ip) + *(__u32 *)(ip + 8)) != 0xffff)
		return MISS;
	// A checksum equal to the pseudo-header's sum was left for hardware to finish.
	if (*check == fold(address_sum + (proto << 8) + bpf_htons(size)) &&
	    finish_checksum(ctx, l2 + header, size, proto == IPPROTO_TCP ? 16 : 6))
		return MISS;

	if (progress)
		entry[PROGRESS(n)] = progress;
	__sync_fetch_and_add(&entry[COUNTER(n)], 1 | (__u64)length << 26);

	if (action == TRANSLATE) {
#pragma unroll
		for (int i = 0; i < n; i++)
			addresses[i] = e[TO(n) + i];
		*(__u32 *)segment = e[REST(n)];
		if (proto == IPPROTO_TCP)
			*check = update_checksum(*check, e[REST(n)] >> 32);
		else if (*check)
			*check = update_checksum(*check, e[REST(n)] >> 32) ?: 0xffff;
	}
	if (action != KEEP) {
		*ttl -= 1;
		if (!v6)
			*(__u16 *)(ip + 10) = update_checksum(*(__u16 *)(ip + 10), action == TRANSLATE ? e[REST(n)] >> 48 : 0xfffe);
	}
	if (!rewrite_ethernet(ctx, n, e, egress->mac_vlan, l2, length, v6 ? bpf_ntohs(*(__u16 *)ip) >> 4 : ip[1]))
		return XDP_ABORTED; // a driver without the headroom that XDP promises
	return same_device ? XDP_TX : bpf_redirect((__u32)device, 0);
}
