// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

// Forwarding without a flow: a listener, its Maglev table, and a backend.

#define INDEX_PROBES 8

// probe_index copies the listener that the index has under a port, if that covers the packet.
static __always_inline int probe_index(volatile struct tables *t, bool v6, const struct key *k, __u64 indexed_port, struct listener *l)
{
	__u64 hi = v6 ? k->addresses[2] : k->addresses[0] >> 32, lo = v6 ? k->addresses[3] : 0;
	__u32 home = ((hi * GOLDEN_RATIO ^ lo) * GOLDEN_RATIO + (indexed_port << 8 | k->proto)) * GOLDEN_RATIO >> (64 - INDEX_BITS);
	__u16 port = bpf_ntohs(k->ports >> 16);
#pragma nounroll
	for (__u32 probe = 0; probe < INDEX_PROBES; probe++) {
		__u32 id = t->index[opaque(home + probe) % (1 << INDEX_BITS)];
		if (!id)
			return -1;
		id = opaque(id - 1) % LISTENERS;
		volatile struct listener *shared = &t->listeners[id];
		l->key = shared->key;
		__u64 differs = (shared->addr[0] ^ hi) | (shared->addr[1] ^ lo) | ((l->key >> 32 ^ (k->proto | v6 << 8)) & 0x1ff);
		// A port outside the range makes one of the differences negative.
		if (differs | opaque((__u64)(port - (__u16)l->key) | ((l->key >> 16 & 0xffff) - port)) >> 63)
			continue;
		l->table = shared->table, l->settings = shared->settings, l->check = shared->check, l->flood = shared->flood;
		return l->check == hi + lo + l->key + l->table + l->settings ? id : -1;
	}
	return -1;
}

// find_listener returns the ID, or -1. A range of ports is indexed under port 0.
static __always_inline int find_listener(volatile struct tables *t, bool v6, const struct key *k, struct listener *l)
{
	int id = probe_index(t, v6, k, bpf_ntohs(k->ports >> 16), l);
	return id >= 0 ? id : probe_index(t, v6, k, 0, l);
}

static __always_inline __u64 rotate(__u64 word, int left)
{
	return word << left | word >> (64 - left);
}

// maglev_hash is maglev.FlowHash or SourceHash: xxHash64, for these lengths only.
static __always_inline __u64 maglev_hash(bool v6, const struct key *k, bool by_source)
{
	const __u64 p1 = 0x9e3779b185ebca87, p2 = 0xc2b2ae3d27d4eb4f, p3 = 0x165667b19e3779f9, p4 = 0x85ebca77c2b2ae63, p5 = 0x27d4eb2f165667c5;
#define ROUND(sum, word) (rotate((sum) + (word) * p2, 31) * p1)
#define ADD8(h, word) (rotate((h) ^ ROUND(0, word), 27) * p1 + p4)
#define ADD4(h, word) (rotate((h) ^ (__u32)(word) * p1, 23) * p2 + p3)
	const __u64 *a = k->addresses;
	__u64 h;
	if (by_source) {
		h = v6 ? ADD8(ADD8(p5 + 16, a[0]), a[1]) : ADD4(p5 + 4, a[0]);
	} else {
		if (v6) {
			__u64 sums[4] = {ROUND(p1 + p2, a[0]), ROUND(p2, a[1]), ROUND(0, a[2]), ROUND(-p1, a[3])};
			h = rotate(sums[0], 1) + rotate(sums[1], 7) + rotate(sums[2], 12) + rotate(sums[3], 18);
#pragma unroll
			for (int i = 0; i < 4; i++)
				h = (h ^ ROUND(0, sums[i])) * p1 + p4;
			h += 37;
		} else {
			h = ADD8(p5 + 13, a[0]);
		}
		h = rotate(ADD4(h, k->ports) ^ k->proto * p5, 11) * p1;
	}
	h = (h ^ h >> 33) * p2;
	h = (h ^ h >> 29) * p3;
	return h ^ h >> 32;
}

// BPF cannot multiply to 128 bits.
static __always_inline __u64 high_product(__u64 a, __u64 b)
{
	__u64 first = (a >> 32) * (__u32)b + ((__u64)(__u32)a * (__u32)b >> 32), second = (__u32)a * (b >> 32) + (__u32)first;
	return (a >> 32) * (b >> 32) + (first >> 32) + (second >> 32);
}

static __always_inline __u64 wide_mix(__u64 a, __u64 b)
{
	return high_product(a, b) ^ a * b;
}

// path_hash is conntrack.Table.Hash, by which the workers choose among next hops,
// bond members and outer ports.
static __always_inline __u64 path_hash(volatile struct tables *t, bool v6, const struct key *k)
{
	volatile __u64 *seed = t->path_seed;
	__u64 addresses = bpf_be64_to_cpu(k->addresses[0]);
	if (v6) {
		struct address src = address_in(true, k->addresses, 0), dst = address_in(true, k->addresses, 1);
		addresses = wide_mix(src.hi ^ seed[2], src.lo ^ seed[3]) ^ wide_mix(dst.hi ^ seed[4], dst.lo ^ seed[5]);
	}
	return wide_mix(wide_mix(addresses ^ seed[0], ((__u64)bpf_ntohl(k->ports) << 8 | k->proto) ^ seed[1]), GOLDEN_RATIO);
}

// choose_backend fills in r from the listener's table. It returns false if a worker
// must decide.
static __always_inline bool choose_backend(volatile struct tables *t, bool v6, const struct key *k, const struct listener *l, __u32 listener, bool flood_syn, struct rewrite *r)
{
	__u32 at = (__u32)l->table + high_product(maglev_hash(v6, k, l->key & BY_SOURCE), l->table >> 32);
	volatile __u16 *four = bpf_map_lookup_elem(&slots, &(__u32){at / 4});
	if (!four)
		return false;
	__u32 id = (four[opaque(at) % 4] & ~(flood_syn * UNSETTLED)) - 1;
	if (id >= BACKENDS)
		return false;
	volatile struct backend *b = &t->backends[opaque(id) % BACKENDS];
	__u64 route = b->route, check = route;
#pragma unroll
	for (int i = 0; i < 4; i++)
		check += r->to[i] = b->endpoints[i];
	r->action = l->key >> 56, r->mtu = (__u16)route;
	if (check != b->check || !(route & (r->action == KEEP ? ON_LINK : HAS_ENDPOINT)))
		return false;
	if (r->action != KEEP) {
		if (route & ENDPOINT6 && r->action == GUE) // it needs a checksum of the whole packet
			return false;
		r->mtu = (__u16)(route >> 16) - (r->action == GRE ? 4 : r->action == GUE ? 12 : 0);
		r->action |= !!(route & ENDPOINT6) * OUTER6;
	}
	__u64 paths = route >> 32 & 0xff, hop = b->hops[0];
	if (paths > 1 || r->action >= GUE || egress_of(t, hop >> 48, 0)->device & SPREAD) {
		__u64 hash = path_hash(t, v6, k);
		__u32 entropy = hash >> 16;
		hop = b->hops[opaque((__u32)(hash * 0x9e3779b1) * paths >> 32) % PATHS];
		r->bucket = hash >> 58;
		r->rest = bpf_htons(0xc000 | entropy) | (__u32)bpf_htons(l->settings >> 32) << 16 | (__u64)(entropy >> 12 ?: 1) << 32;
	}
	r->mac = hop, r->link = hop >> 48, r->listener = listener, r->backend = id;
	// The slots and the ID may have been given to others, if this CPU was held up.
	return hop & HOP_VALID && t->listeners[opaque(listener) % LISTENERS].check == l->check;
}

static __always_inline bool is_unicast(bool v6, struct address a)
{
	if (v6) // the workers' parser refuses ::/64
		return a.hi && a.hi >> 56 != 0xff && a.hi >> 54 != 0xfe80 >> 6;
	__u8 first = a.lo >> 24;
	return first != 0 && first != 127 && first >> 4 != 0xe && (__u32)a.lo != 0xffffffff;
}

// is_remote is false for a martian source, and for a few others by chance.
static __always_inline bool is_remote(volatile struct tables *t, bool v6, struct address a)
{
	__u32 bit = ((a.hi ^ cache_seed) * GOLDEN_RATIO ^ a.lo) * GOLDEN_RATIO >> (64 - OWN_BITS);
	return is_unicast(v6, a) && !HAS_BIT(t->own, bit);
}

// is_traced reports whether a trace may want a packet with one of two addresses. It is
// global so that the verifier checks it once.
__attribute__((noinline)) int is_traced(__u64 src_hi, __u64 src_lo, __u64 dst_hi, __u64 dst_lo)
{
	volatile struct tables *t = shared_tables();
	for (__u32 i = 0; t && i < TRACED && i < t->traced_count; i++) {
		volatile __u64 *net = t->traced[i];
		if (!((src_hi ^ net[0]) & net[2]) && !((src_lo ^ net[1]) & net[3]))
			return true;
		if (!((dst_hi ^ net[0]) & net[2]) && !((dst_lo ^ net[1]) & net[3]))
			return true;
	}
	return false;
}

static __always_inline bool pair_is_traced(bool v6, const __u64 *pair)
{
	struct address src = address_in(v6, pair, 0), dst = address_in(v6, pair, 1);
	return is_traced(src.hi, src.lo, dst.hi, dst.lo);
}

// find_ruling returns what the workers have found true of a client: HOP_VALID with the hop
// towards it if it is admitted, a reason to drop its packet, or 0 if they have not said.
// It looks at ranges of four sizes, the widest first. fib.RangeBits has the same.
static __always_inline __u64 find_ruling(volatile struct tables *t, __u64 hi, __u64 lo, __u64 epoch, bool limited, bool is_syn)
{
	const __u64 hi_masks[] = {~0ULL << 40, ~0ULL << 16, ~0ULL, ~0ULL};
	__u64 admitted = 0;
#pragma unroll
	for (int level = 0; level < 4; level++) {
		__u64 range_hi = hi & hi_masks[level], range_lo = level == 3 ? lo : hi ? 0 : lo & ~0ULL << (24 - 8 * level);
		__u64 h = mix(mix(cache_seed + (epoch << 2 | level), range_hi), range_lo);
#pragma unroll
		for (int way = 0; way < 2; way++) {
			__u32 at = h >> (64 - RANGE_BITS) ^ way;
			if (!HAS_BIT(t->ranges_used, at))
				continue;
			volatile struct range *range = &t->ranges[opaque(at) % (1 << RANGE_BITS)];
			__u64 value = range->value, tag = range->tag;
			if ((range->hi ^ range_hi) | (range->lo ^ range_lo) | (mix(mix(h, value), (__u8)tag) ^ tag) >> 8)
				continue;
			if (!(tag % REASONS)) {
				admitted = value | HOP_VALID;
				if (!limited)
					return admitted;
			} else if ((is_syn || !(tag & ONLY_SYNS)) && (!(tag & EXPIRES) || is_pending(value, bpf_ktime_get_ns()))) {
				return (__u8)tag;
			}
		}
	}
	return admitted;
}
