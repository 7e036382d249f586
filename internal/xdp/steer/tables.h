// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

// The memory that the XDP program shares with the workers. tables.go in package
// internal/xdp/flowcache has the same layout, and says who writes what.
//
// BPF has no memory barrier on older kernels. So whatever takes several words is
// copied, and the copy is used only if it agrees with a check word.

#define LISTENERS 4096
#define BACKENDS 16384
#define INDEX_BITS 14
#define CACHE_BITS 20
#define OWN_BITS 18
#define RANGE_BITS 17
#define PATHS 8
#define TRACED 4
#define REASONS 64

// The bits of listener.key above the ports and the protocol.
#define IS_V6 (1ULL << 40)
#define UNTRACKED (1ULL << 41) // a packet of a settled slot needs no flow
#define PASSES_SYNS (1ULL << 42) // in a flood, a SYN needs none either
#define SENDS_COOKIES (1ULL << 43) // in a flood, a SYN gets a cookie
#define GATED (1ULL << 44) // some clients are refused
#define LIMITED (1ULL << 45) // single clients may be, within a range that is admitted
#define BY_SOURCE (1ULL << 46)

struct listener {
	__u64 addr[2];
	__u64 key; // first port:16 last port:16 protocol:8, the bits above:16, action:8
	__u64 table; // its first slot:32 and its size:32
	__u64 settings; // epoch:32 GUE's port:16 the highest MSS:16
	__u64 check;
	__u64 flood; // when it ends, in ns; the low bits are the cookies' MSS:16 and no timestamps:1
	__u64 unused;
};

// A hop is a word: MAC:48 link:8 valid:8.
#define HOP_VALID (1ULL << 56)

// The bits of backend.route above the MTUs and the number of paths.
#define ON_LINK (1ULL << 40)
#define HAS_ENDPOINT (1ULL << 41)
#define ENDPOINT6 (1ULL << 42)

struct backend {
	__u64 endpoints[4]; // as rewrite.to
	__u64 route; // MTU:16 the tunnel's MTU:16 paths:8
	__u64 check;
	__u64 hops[PATHS];
	__u64 unused[2];
};

// A slot of a Maglev table is 1 more than a backend's ID, or 0 for the workers.
#define UNSETTLED 0x8000 // then it names the earlier owner, and holds only for a flood's SYNs

// What the workers have found true of a range of clients.
struct range {
	__u64 hi, lo;
	__u64 value; // the hop towards them; if EXPIRES, the time
	__u64 tag; // the reason to drop:6, the two bits below, a check:56
};
#define ONLY_SYNS 0x40
#define EXPIRES 0x80

struct tables {
	__u32 enabled, serving;
	__u32 clock; // in ticks
	__u32 traced_count, cache_in_use, drops_traced;
	__u64 cookie_key[2];
	__u64 path_seed[6];
	__u64 duties_beyond_syns; // some listener is UNTRACKED or GATED
	__u64 unused[4];
	__u64 traced[TRACED][4]; // an address and a mask, each in two words
	struct egress exits[256 * BUCKETS];
	struct listener listeners[LISTENERS];
	struct backend backends[BACKENDS];
	struct range ranges[1 << RANGE_BITS];
	__u16 index[1 << INDEX_BITS]; // 1 more than a listener's ID
	// Bitmaps. The first two spare most lookups that would miss a wait for memory.
	__u8 cache_used[2 << CACHE_BITS >> 3];
	__u8 ranges_used[1 << RANGE_BITS >> 3];
	__u8 own[1 << OWN_BITS >> 3]; // by a hash of the address
};
#define TICK_SHIFT 28

struct traffic {
	__u64 packets, bytes;
};

// A few packets of each tick go to the workers, whatever the tables say.
struct quota {
	__u32 tick, used;
};

// One CPU's counters.
struct lane {
	__u64 forwarded, flood_syns, cookies;
	struct quota syn_samples, denied_samples;
	__u64 unused[3];
	__u64 drops[REASONS];
	struct traffic listeners[2 * LISTENERS], backends[2 * BACKENDS]; // from clients, and from backends
	__u64 listener_syns[LISTENERS], backend_syns[BACKENDS]; // of untracked connections
};

// The sizes are set at load.
#define SHARED_ARRAY(name, element) \
	struct { \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__uint(max_entries, 1); \
		__uint(key_size, sizeof(__u32)); \
		__uint(value_size, sizeof(element)); \
	} name SEC(".maps")

SHARED_ARRAY(tables, struct tables);
SHARED_ARRAY(lanes, struct lane);
SHARED_ARRAY(slots, __u16[4]);
SHARED_ARRAY(cache4, __u64[8]);
SHARED_ARRAY(cache6, __u64[16]);

const volatile __u64 cache_seed;
const volatile __u32 cache_shift;

// An ordinary TCP or UDP packet's key.
struct key {
	__u64 addresses[4];
	__u32 ports;
	__u8 proto;
};

// What is known of the packet. Both families' code shares one of these, since the stack
// has only 512 bytes.
struct packet {
	struct key key;
	__u64 now; // only in a flood
	__u32 length, seq_end, ack;
	__u8 v6, l2, flags, tcp_size; // for UDP, the last two are ACK and 0
	struct listener listener;
	struct rewrite rewrite;
};

// An address as the workers have it: a number, with IPv4 in its mapped form.
struct address {
	__u64 hi, lo;
};

static __always_inline struct address address_in(bool v6, const __u64 *pair, int which)
{
	if (v6)
		return (struct address){bpf_be64_to_cpu(pair[2 * which]), bpf_be64_to_cpu(pair[2 * which + 1])};
	return (struct address){0, 0xffff00000000 | bpf_ntohl(pair[0] >> 32 * which)};
}

static __always_inline volatile struct tables *shared_tables(void)
{
	return bpf_map_lookup_elem(&tables, &(__u32){0});
}

// A CPU that came online after the start has no lane.
static __always_inline struct lane *own_lane(void)
{
	return bpf_map_lookup_elem(&lanes, &(__u32){bpf_get_smp_processor_id()});
}

// opaque hides a value's origin from the compiler, which would otherwise turn
// arithmetic into branches, or drop a mask that the verifier needs.
static __always_inline __u64 opaque(__u64 value)
{
	barrier_var(value);
	return value;
}

static __always_inline volatile struct egress *egress_of(volatile struct tables *t, __u64 link, __u64 bucket)
{
	// The mask comes last, because Linux 6.1 forgets the bounds of a sum that is compiled to an OR.
	return &t->exits[opaque(link * BUCKETS + bucket % BUCKETS) % (256 * BUCKETS)];
}

#define HAS_BIT(bitmap, bit) ((bitmap)[opaque((bit) >> 3) % sizeof(bitmap)] >> ((bit) & 7) & 1)

static __always_inline bool take_sample(struct quota *q, __u32 tick, __u32 most)
{
	if (q->tick != tick)
		*q = (struct quota){tick, 0};
	if (q->used >= most)
		return false;
	q->used++;
	return true;
}

// is_pending also refuses a time that is too far off, as another time namespace would give.
static __always_inline bool is_pending(__u64 until, __u64 now)
{
	return until - now < 2000000000;
}
