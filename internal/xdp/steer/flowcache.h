// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

// The flow cache has the rewrites that the workers have chosen for busy flows.
//
// An entry consists of the words below. A pair of addresses takes n words: one in
// cache4 and four in cache6.
//
//	addresses
//	id:       ports:32 protocol:8 action:8 link:8 from the backend:1 bucket:6
//	rewrite.to
//	rewrite.rest
//	hop:      MAC:48 MTU:16
//	check:    a hash of all of the above, and of the two IDs
//	usage:    the listener's ID:16, the backend's:16, the latest packet's tick:32
//	progress: the latest TCP segment's end:32 and acknowledgement:32
#define ID(n) (n)
#define TO(n) (n + 1)
#define REST(n) (2 * n + 1)
#define HOP(n) (2 * n + 2)
#define CHECK(n) (2 * n + 3)
#define USAGE(n) (2 * n + 4)
#define PROGRESS(n) (2 * n + 5)
#define KEY_MASK 0xffffffffffULL
#define PROBES 8 // a byte of cache_used

// use_entry takes the packet's rewrite from its flow's entry, if that has one.
static __always_inline bool use_entry(volatile struct tables *t, bool v6, struct packet *p)
{
	const int n = v6 ? 4 : 1;
	const struct key *k = &p->key;
	struct rewrite *r = &p->rewrite;
	__u64 h = cache_seed, id = k->ports | (__u64)k->proto << 32;
	EACH_WORD(i, v6)
		h = mix(h, k->addresses[i]);
	__u32 home = (h ^ id) * GOLDEN_RATIO >> cache_shift, first = v6 << (64 - cache_shift);
	__u32 used = t->cache_used[opaque((first + home) / PROBES) % sizeof(t->cache_used)];
#pragma nounroll
	for (__u32 probe = 0; used && probe < PROBES; probe++) {
		__u32 slot = home ^ probe;
		if (!(used >> slot % PROBES & 1))
			continue;
		volatile __u64 *entry = bpf_map_lookup_elem(v6 ? (void *)&cache6 : (void *)&cache4, &slot);
		if (!entry)
			return false;
		// The usage is read first, so that both lines of an IPv6 entry come from memory together.
		__u64 usage = entry[USAGE(n)];
		__u32 ids = usage;
		__u64 found = entry[ID(n)], differs = (found ^ id) & KEY_MASK;
		EACH_WORD(i, v6)
			differs |= entry[i] ^ k->addresses[i];
		if (differs)
			continue;
		__u64 check = mix(h, found) + ids;
		EACH_WORD(i, v6)
			check += mix(h + TO(n) + i, r->to[i] = entry[TO(n) + i]);
		check += mix(h + REST(n), r->rest = entry[REST(n)]) + mix(h + HOP(n), r->mac = entry[HOP(n)]);
		r->mtu = r->mac >> 48, r->listener = (__u16)ids, r->backend = ids >> 16;
		r->action = found >> 40, r->link = found >> 48, r->from_backend = found >> 56 & 1, r->bucket = found >> 57;
		if (check != entry[CHECK(n)])
			return false;
		if (p->tcp_size)
			entry[PROGRESS(n)] = p->seq_end | (__u64)p->ack << 32;
		if (usage >> 32 != t->clock) // a line that is only read need not be written back
			((volatile __u32 *)&entry[USAGE(n)])[1] = t->clock;
		return true;
	}
	return false;
}
