// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

//go:build ignore

// The steering program redirects claimed frames to the AF_XDP socket of their
// queue, and passes all others to the kernel. Start reading at steer_frame.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// Why an address and port are claimed. claims.go has the same list.
enum role { LISTENER, NAT_BACKEND, FULLNAT_BACKEND, SNAT, PROBE, LOCAL, ENDPOINT, ROLES };

#define MAX_CLAIMS (1 << 20)
#define MAX_EXTENSIONS 8
#define MAX_EXTENSION_BYTES (MAX_EXTENSIONS * 2048)
#define VLANS 4096
// Stands for the port of a packet without ports, such as a fragment.
#define NO_PORT 0x10000

// Ports are claimed in blocks of 256, so that a range takes few entries and a
// lookup is still exact.
struct key4 {
	__u8 addr[4];
	__u16 block;
	__u16 proto;
};

struct key6 {
	__u8 addr[16];
	__u16 block;
	__u16 proto;
};

struct claim {
	__u8 ports[ROLES][32];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_CLAIMS);
	__type(key, struct key4);
	__type(value, struct claim);
} claims4 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_CLAIMS);
	__type(key, struct key6);
	__type(value, struct claim);
} claims6 SEC(".maps");

// A direct-mapped copy of some IPv4 listeners, which saves most packets a lookup
// in the hash map. shortcuts.go fills it.
#define SHORTCUT_BITS 8

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << SHORTCUT_BITS);
	__type(key, __u32);
	__type(value, __u64);
} shortcuts SEC(".maps");

// The maps above are shared. sockets, tagged and the variables are per device.
struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1); // set to the number of queues
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

// The MAC of each VLAN, inverted, so that an entry never written matches none.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, VLANS);
	__type(key, __u32);
	__type(value, __u64);
} tagged SEC(".maps");

// The MAC of untagged frames, in memory order in the low six bytes. It matches
// none until it is set.
volatile __u64 mac = ~0ULL;
// Set on the backup member of an active-backup bond, whose frames the bond would drop.
volatile bool standby;
const volatile __u32 own_ifindex;

// Why frames were dropped. drops.go has the same list.
enum drop_reason { UNSERVED, STANDBY, BYPASSED, XDP_TX_FAILED, DROP_REASONS };

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, DROP_REASONS);
	__type(key, __u32);
	__type(value, __u64);
} losses SEC(".maps");

static __always_inline void count_drops(__u32 reason, __u64 frames)
{
	__u64 *counter = bpf_map_lookup_elem(&losses, &reason);
	if (counter)
		*counter += frames;
}

// The context of the XDP or the tc hook. is_tc is constant after inlining.
struct context {
	void *hook;
	bool is_tc;
};

struct tag {
	__be16 control, proto;
};

struct flow {
	const void *src, *dst;
	__u32 src_port, dst_port;
	__u8 proto;
	__u32 transport_offset; // in the frame; only for IPv6
};

static __always_inline struct claim *find_claim(bool v6, const void *addr, __u8 proto, __u32 port)
{
	if (v6) {
		struct key6 key = {.block = port >> 8, .proto = proto};
		__builtin_memcpy(key.addr, __builtin_assume_aligned(addr, 4), 16);
		return bpf_map_lookup_elem(&claims6, &key);
	}
	struct key4 key = {.block = port >> 8, .proto = proto};
	__builtin_memcpy(key.addr, __builtin_assume_aligned(addr, 4), 4);
	return bpf_map_lookup_elem(&claims4, &key);
}

static __always_inline bool has_role(const struct claim *c, enum role role, __u32 port)
{
	return c && c->ports[role][port >> 3 & 31] >> (port & 7) & 1;
}

static __always_inline bool host_has_role(bool v6, const void *addr, enum role role)
{
	return has_role(find_claim(v6, addr, 0, NO_PORT), role, NO_PORT);
}

static __always_inline bool is_our_flow(bool v6, const struct flow *f)
{
	if (f->proto != IPPROTO_TCP && f->proto != IPPROTO_UDP && f->proto != IPPROTO_DSTOPTS)
		return false;
	struct claim *dst = find_claim(v6, f->dst, f->proto, f->dst_port);
	if (has_role(dst, LISTENER, f->dst_port))
		return true;
	struct claim *src = find_claim(v6, f->src, f->proto, f->src_port);
	if (!src)
		return false;
	if (has_role(src, FULLNAT_BACKEND, f->src_port) && has_role(dst, SNAT, f->dst_port))
		return true;
	if (has_role(src, NAT_BACKEND, f->src_port))
		return has_role(dst, PROBE, f->dst_port) || !host_has_role(v6, f->dst, LOCAL);
	// A DSR backend answers a probe from the VIP.
	return has_role(src, LISTENER, f->src_port) && has_role(dst, PROBE, f->dst_port);
}

// read_ports leaves the flow without ports if the transport header is cut off.
static __always_inline void read_ports(struct flow *f, const __be16 *ports, const void *end)
{
	if (!ports || (void *)(ports + 2) > end)
		return;
	f->src_port = bpf_ntohs(ports[0]);
	f->dst_port = bpf_ntohs(ports[1]);
}

// The parsers fill in the flow and return the transport header. They return NULL
// for a fragment, which is matched by its addresses alone, so that all fragments
// of a packet get the same verdict.
// The flow's protocol stays 0 if the packet cannot be read.
static __always_inline const void *parse4(struct flow *f, const struct iphdr *ip, const void *end)
{
	if ((void *)(ip + 1) > end)
		return NULL;
	f->src = &ip->saddr;
	f->dst = &ip->daddr;
	f->proto = ip->protocol;
	if (ip->frag_off & bpf_htons(0x3fff))
		return NULL;
	return (void *)ip + ip->ihl * 4;
}

static __always_inline bool is_extension(__u8 next)
{
	return next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_FRAGMENT || next == IPPROTO_DSTOPTS;
}

// skip_extensions follows IPv6 extension headers from an offset in the frame. It
// returns their total length << 8 | the protocol that follows them. The length is
// 0 for a fragment.
static __always_inline int skip_extensions(const __u8 *frame, const void *end, __u64 offset, __u32 next)
{
	if (offset > 2 * MAX_EXTENSION_BYTES)
		return 0;
	const __u8 *at = frame + offset;
	__u32 length = 0;
#pragma unroll
	for (int i = 0; i < MAX_EXTENSIONS; i++) {
		if (!is_extension(next))
			break;
		if ((void *)(at + 8) > end)
			return 0;
		if (next == IPPROTO_FRAGMENT && *(__be16 *)(at + 2) & bpf_htons(0xfff9))
			return at[0];
		__u32 size = next == IPPROTO_FRAGMENT ? 8 : 8 + at[1] * 8;
		next = at[0];
		at += size;
		length += size;
	}
	return length << 8 | next;
}

// These two are global so that the verifier explores their many paths only once.
__attribute__((noinline)) int skip_extensions_xdp(struct xdp_md *ctx, __u64 offset, __u32 next)
{
	return skip_extensions((void *)(long)ctx->data, (void *)(long)ctx->data_end, offset, next);
}

__attribute__((noinline)) int skip_extensions_tc(struct __sk_buff *ctx, __u64 offset, __u32 next)
{
	return skip_extensions((void *)(long)ctx->data, (void *)(long)ctx->data_end, offset, next);
}

static __always_inline const void *parse6(struct context ctx, struct flow *f, const struct ipv6hdr *ip, __u32 offset, const void *end)
{
	if ((void *)(ip + 1) > end)
		return NULL;
	f->src = &ip->saddr;
	f->dst = &ip->daddr;
	f->proto = ip->nexthdr;
	f->transport_offset = offset + sizeof(*ip);
	if (!is_extension(f->proto))
		return ip + 1;
	__u32 found = ctx.is_tc ? skip_extensions_tc(ctx.hook, f->transport_offset, f->proto) :
				  skip_extensions_xdp(ctx.hook, f->transport_offset, f->proto);
	__u64 length = found >> 8;
	f->proto = found;
	barrier_var(length); // otherwise the compiler checks the bounds of a copy, which the verifier rejects
	if (length == 0 || length > MAX_EXTENSION_BYTES)
		return NULL;
	f->transport_offset += length;
	return (void *)(ip + 1) + length;
}

static __always_inline const void *parse(struct context ctx, bool v6, struct flow *f, const void *ip, __u32 offset, const void *end)
{
	*f = (struct flow){.src_port = NO_PORT, .dst_port = NO_PORT};
	const void *transport = v6 ? parse6(ctx, f, ip, offset, end) : parse4(f, ip, end);
	read_ports(f, transport, end);
	return transport;
}

// An ICMP error is ours if an answer to the packet that it quotes would be.
static __always_inline bool is_our_error(struct context ctx, bool v6, const __u8 *icmp, __u32 offset, const void *end)
{
	if (!icmp || (void *)(icmp + 8) > end)
		return false;
	__u8 type = icmp[0];
	if (v6 ? type < 1 || type > 4 : type != 3 && type != 11 && type != 12)
		return false;
	bool too_big = v6 ? type == 2 : type == 3 && icmp[1] == 4;
	struct flow quoted;
	parse(ctx, v6, &quoted, icmp + 8, offset + 8, end);
	if (!quoted.proto)
		return false;
	if (too_big && host_has_role(v6, quoted.dst, ENDPOINT) && host_has_role(v6, quoted.src, LOCAL))
		return true;
	struct flow answer = {quoted.dst, quoted.src, quoted.dst_port, quoted.src_port, quoted.proto};
	return is_our_flow(v6, &answer);
}

static __always_inline bool has_shortcut(const struct iphdr *ip, const void *end)
{
	const __u16 *ports = (void *)(ip + 1);
	if ((void *)(ports + 2) > end || ip->ihl != 5 || ip->frag_off & bpf_htons(0x3fff))
		return false;
	__u64 encoded = 1ULL << 56 | (__u64)ip->protocol << 48 | (__u64)ports[1] << 32 | ip->daddr;
	__u32 slot = encoded * 0x9e3779b97f4a7c15ULL >> (64 - SHORTCUT_BITS);
	const __u64 *found = bpf_map_lookup_elem(&shortcuts, &slot);
	return found && *found == encoded;
}

static __always_inline bool is_our_packet(struct context ctx, bool v6, const void *ip, __u32 offset, const void *end)
{
	struct flow f;
	const void *transport = parse(ctx, v6, &f, ip, offset, end);
	if (f.proto == (v6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP))
		return is_our_error(ctx, v6, transport, f.transport_offset, end);
	return is_our_flow(v6, &f);
}

// The destination MAC must be checked: a switch floods frames for a MAC that it
// has not learned, and in DSR another balancer's frames to a backend look just
// like a client's.
static __always_inline bool has_dst_mac(const struct ethhdr *eth, __u64 dst_mac)
{
	return (*(__u64 *)eth & 0xffffffffffff) == dst_mac;
}

static __always_inline bool has_vlan_mac(const struct ethhdr *eth)
{
	const struct tag *tag = (void *)(eth + 1);
	__u32 vlan = bpf_ntohs(tag->control) % VLANS;
	const __u64 *dst_mac = bpf_map_lookup_elem(&tagged, &vlan);
	return dst_mac && has_dst_mac(eth, ~*dst_mac);
}

static __always_inline bool is_our_tagged_frame(struct context ctx, const struct ethhdr *eth, const void *end)
{
	const struct tag *tag = (void *)(eth + 1);
	if ((void *)(tag + 1) > end || !has_vlan_mac(eth))
		return false;
	if (tag->proto == bpf_htons(ETH_P_IP))
		return is_our_packet(ctx, false, tag + 1, sizeof(*eth) + sizeof(*tag), end);
	return tag->proto == bpf_htons(ETH_P_IPV6) && is_our_packet(ctx, true, tag + 1, sizeof(*eth) + sizeof(*tag), end);
}

static __always_inline int to_worker(struct xdp_md *xdp)
{
	// If the queue has no socket, drop the frame, because the kernel would reset
	// the connection. A driver may also run this program on another device, whose
	// frames the socket would refuse without counting them, so drop those here.
	int verdict = XDP_DROP;
	if (!standby && xdp->ingress_ifindex == own_ifindex)
		verdict = bpf_redirect_map(&sockets, xdp->rx_queue_index, XDP_DROP);
	if (verdict == XDP_DROP)
		count_drops(standby ? STANDBY : UNSERVED, 1);
	return verdict;
}

static __always_inline int steer_frame(struct xdp_md *xdp)
{
	struct context ctx = {xdp, false};
	const void *end = (void *)(long)xdp->data_end;
	const struct ethhdr *eth = (void *)(long)xdp->data;
	if ((void *)(eth + 1) > end)
		return XDP_PASS;

	bool ours = false;
	if (eth->h_proto == bpf_htons(ETH_P_IP))
		ours = has_dst_mac(eth, mac) && (has_shortcut((void *)(eth + 1), end) || is_our_packet(ctx, false, eth + 1, sizeof(*eth), end));
	else if (eth->h_proto == bpf_htons(ETH_P_IPV6))
		ours = has_dst_mac(eth, mac) && is_our_packet(ctx, true, eth + 1, sizeof(*eth), end);
	else if (eth->h_proto == bpf_htons(ETH_P_8021Q))
		ours = is_our_tagged_frame(ctx, eth, end);
	return ours ? to_worker(xdp) : XDP_PASS;
}

SEC("xdp")
int steer(struct xdp_md *ctx)
{
	return steer_frame(ctx);
}

#include "offload.h"

// This is global so that the verifier checks it once, not after every kind of miss.
__attribute__((noinline)) int steer_after_miss(struct xdp_md *ctx)
{
	return steer_frame(ctx);
}

// The same program with offload in front.
SEC("xdp")
int steer_cached(struct xdp_md *ctx)
{
	const void *end = (void *)(long)ctx->data_end;
	const struct ethhdr *eth = (void *)(long)ctx->data;
	volatile struct tables *t = shared_tables();
	if (!t || (void *)(eth + 1) + sizeof(struct tag) > end)
		return XDP_PASS;
	int verdict = MISS;
	if (t->enabled && !standby && (eth->h_proto == bpf_htons(ETH_P_8021Q) ? has_vlan_mac(eth) : has_dst_mac(eth, mac))) {
		// Without a branch, the verifier need not check the rest once for each length.
		__u64 is_tagged = opaque((((volatile __u16 *)eth)[ETH_ALEN] ^ bpf_htons(ETH_P_8021Q)) - 1ULL) >> 63;
		__u64 tag_size = opaque(is_tagged * sizeof(struct tag));
		const struct ethhdr *shifted = (void *)eth + tag_size; // its type is the packet's
		barrier_var(shifted);
		const __u8 *ip = (void *)(shifted + 1);
		struct packet p = {.l2 = sizeof(*eth) + tag_size};
		if ((void *)ip > end)
			return XDP_PASS;
		__be16 proto = shifted->h_proto;
		if (proto == bpf_htons(ETH_P_IP))
			verdict = offload(ctx, t, &p, false, ip, end);
		else if (proto == bpf_htons(ETH_P_IPV6))
			verdict = offload(ctx, t, &p, true, ip, end);
	}
	return verdict == MISS ? steer_after_miss(ctx) : verdict == CLAIMED ? to_worker(ctx) : verdict;
}

#include "guard.h"
#include "tracepoints.h"

char __license[] SEC("license") = "Dual BSD/GPL";
