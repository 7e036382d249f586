// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

//go:build ignore

// The benchmark's XDP programs: the reflector, which plays all clients and
// backends, and the three that stand in for a balancer.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// The addresses, in host order. addresses.go has the same.
#define FAR 0x0a000001
#define BALANCER 0x0a000002
#define FIRST_BACKEND 0x0a000101
#define BACKENDS 100
#define FIRST_SNAT 0x0a000201
#define VIP 0xc000020a
#define CLIENTS 0x64400000
#define CLIENT_BITS 22
#define FIRST_PORT 1024
#define SERVICE_PORT 5000
#define BACKEND_PORT 5001
#define TTL 64
#define PKTGEN_TTL 32
#define FRAME_SIZE 64

// MACs as little-endian words: 02:00:00:00:KIND:NUMBER.
#define MAC(kind, number) (2 | (__u64)(kind) << 32 | (__u64)(number) << 40)
#define FAR_MAC MAC(0, 1)
#define BALANCER_MAC MAC(0, 2)
#define BACKEND_MAC(backend) MAC(1, (backend) + 1)
#define MAC_MASK 0xffffffffffff

// reflector.go has the same two lists.
enum rewrite { SWAP, DSR, NAT, FULLNAT, IPIP };
enum fault { RIGHT, LENGTH, MACS, TUNNEL, IP_HEADER, IP_SUM, SOURCE, DESTINATION, UDP_SUM };

volatile const __u32 rewrite;
volatile const __u32 snat_addresses;
volatile const bool from_pktgen; // no flow number in the payload, and no UDP checksum

// One queue feeds the reflector, so it never runs twice at once.
__u64 right, wrong, seeded, retired;
__u32 reflecting, size, next_flow, stride, flows;
__u32 first_fault;
__u8 first_wrong[FRAME_SIZE] __attribute__((aligned(8)));

// All bytes of a longer datagram's payload after these are zero.
struct datagram {
	struct iphdr ip;
	struct udphdr udp;
	__be32 flow;
	__u16 zeros[9];
};
#define DATAGRAM_SIZE (FRAME_SIZE - ETH_HLEN)

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u64 sum_words(const void *from, int count)
{
	__u64 sum = 0;
#pragma unroll
	for (int i = 0; i < count; i++)
		sum += ((const __u32 *)from)[i];
	return sum;
}

static __always_inline __be32 client_of(__u32 flow)
{
	return bpf_htonl(CLIENTS | (flow & ((1 << CLIENT_BITS) - 1)));
}

static __always_inline __be16 port_of(__u32 flow) { return bpf_htons(FIRST_PORT + (flow >> CLIENT_BITS)); }

static __always_inline enum fault check_ip(const struct iphdr *ip, __u32 length, __u8 protocol)
{
	if (*(__u16 *)ip != 0x45 || ip->tot_len != bpf_htons(length) || ip->frag_off & bpf_htons(0x3fff) ||
	    ip->protocol != protocol)
		return IP_HEADER;
	return fold(sum_words(ip, 5)) == 0xffff ? RIGHT : IP_SUM;
}

static __always_inline bool has_right_source(const struct datagram *d)
{
	if (rewrite == FULLNAT)
		return bpf_ntohl(d->ip.saddr) - FIRST_SNAT < snat_addresses && bpf_ntohs(d->udp.source) >= FIRST_PORT;
	__u32 flow = from_pktgen ? bpf_ntohl(d->ip.saddr) - CLIENTS : bpf_ntohl(d->flow);
	return d->ip.saddr == client_of(flow) && d->udp.source == port_of(flow);
}

static __always_inline bool has_right_checksum(const struct datagram *d)
{
	if (from_pktgen)
		return !d->udp.check;
	__u64 sum = sum_words(&d->ip.saddr, 9) + d->zeros[8] + d->udp.len + bpf_htons(IPPROTO_UDP);
	return d->udp.check && fold(sum) == 0xffff;
}

static __always_inline enum fault check_datagram(const struct datagram *d, __be32 backend)
{
	__u32 length = size - ETH_HLEN;
	enum fault fault = check_ip(&d->ip, length, IPPROTO_UDP);
	if (fault)
		return fault;
	__u8 ttl = from_pktgen ? PKTGEN_TTL : TTL;
	if (d->ip.ttl != (rewrite == SWAP || rewrite == DSR ? ttl : ttl - 1))
		return IP_HEADER;
	if (d->udp.len != bpf_htons(length - sizeof(d->ip)))
		return LENGTH;
	if (!has_right_source(d))
		return SOURCE;
	bool translated = rewrite == NAT || rewrite == FULLNAT;
	if (d->ip.daddr != (translated ? backend : bpf_htonl(VIP)) ||
	    d->udp.dest != (translated ? bpf_htons(BACKEND_PORT) : bpf_htons(SERVICE_PORT)))
		return DESTINATION;
	return has_right_checksum(d) ? RIGHT : UDP_SUM;
}

static __always_inline enum fault check(const struct ethhdr *eth, const void *end)
{
	__u32 number = eth->h_dest[5] - 1;
	__u64 to = *(__u64 *)eth & MAC_MASK, from = *(__u64 *)eth->h_source;
	if (from != (BALANCER_MAC | (__u64)bpf_htons(ETH_P_IP) << 48) ||
	    (rewrite == SWAP ? to != FAR_MAC : number >= BACKENDS || to != BACKEND_MAC(number)))
		return MACS;
	__be32 backend = bpf_htonl(FIRST_BACKEND + number);
	if (rewrite != IPIP)
		return end - (void *)eth == size ? check_datagram((void *)(eth + 1), backend) : LENGTH;

	const struct iphdr *outer = (void *)(eth + 1);
	const struct datagram *inner = (void *)(outer + 1);
	if ((void *)inner + DATAGRAM_SIZE > end || end - (void *)eth != size + sizeof(*outer))
		return LENGTH;
	if (check_ip(outer, size - ETH_HLEN + sizeof(*outer), IPPROTO_IPIP) || !outer->ttl ||
	    outer->saddr != bpf_htonl(BALANCER) || outer->daddr != backend)
		return TUNNEL;
	return check_datagram(inner, backend);
}

// renew makes a frame of FRAME_SIZE bytes the next flow's client packet.
static __always_inline int renew(struct xdp_md *ctx)
{
	struct ethhdr *eth = (void *)(long)ctx->data;
	struct datagram *d = (void *)(eth + 1);
	if (!reflecting || (void *)d + DATAGRAM_SIZE > (void *)(long)ctx->data_end) {
		retired++;
		return XDP_DROP;
	}
	__u32 flow = next_flow;
	__u64 after = (__u64)flow + stride;
	next_flow = after < flows ? after : after - flows;

	*(__u64 *)eth = BALANCER_MAC | (__u64)FAR_MAC << 48;
	*(__u32 *)(eth->h_source + 2) = FAR_MAC >> 16;

	__u32 *words = (void *)d;
	const __u32 head = bpf_htonl(0x45000000 | DATAGRAM_SIZE), route = bpf_htonl(TTL << 24 | IPPROTO_UDP << 16);
	const __u32 length = bpf_htons(DATAGRAM_SIZE - sizeof(d->ip));
	__u32 client = client_of(flow), ports = port_of(flow) | bpf_htonl(SERVICE_PORT), payload = bpf_htonl(flow);
	__u64 addresses = (__u64)client + bpf_htonl(VIP);
	__u16 ip_check = ~fold(addresses + head + route);
	__u16 udp_check = ~fold(addresses + ports + payload + 2 * length + bpf_htons(IPPROTO_UDP));
	words[0] = head;
	words[1] = 0;
	words[2] = route | (__u32)ip_check << 16;
	words[3] = client;
	words[4] = bpf_htonl(VIP);
	words[5] = ports;
	words[6] = length | (__u32)(udp_check ?: 0xffff) << 16;
	words[7] = payload; // the rest of it is zero already
	return XDP_TX;
}

static __always_inline int reject(enum fault fault, const void *frame, __u32 length)
{
	if (!wrong++) {
		first_fault = fault;
		for (__u32 i = 0; i < length / 8; i++)
			((__u64 *)first_wrong)[i] = ((const __u64 *)frame)[i];
	}
	retired++;
	return XDP_DROP;
}

SEC("xdp")
int reflect(struct xdp_md *ctx)
{
	const void *end = (void *)(long)ctx->data_end;
	const struct ethhdr *eth = (void *)(long)ctx->data;
	const struct datagram *d = (void *)(eth + 1);
	if ((void *)d + DATAGRAM_SIZE > end) {
		bool announcement = (void *)(eth + 1) <= end && eth->h_proto == bpf_htons(ETH_P_ARP);
		return announcement ? XDP_DROP : reject(LENGTH, eth, 0);
	}
	// The balancer's host starts the loop with datagrams to the far end itself.
	if (d->ip.daddr == bpf_htonl(FAR) && d->ip.saddr == bpf_htonl(BALANCER)) {
		seeded++;
		return renew(ctx);
	}
	enum fault fault = check(eth, end);
	if (fault)
		return reject(fault, eth, FRAME_SIZE);
	right++;
	if (rewrite == IPIP) {
		bpf_xdp_adjust_head(ctx, sizeof(struct iphdr));
		struct ethhdr *moved = (void *)(long)ctx->data;
		if ((void *)(moved + 1) <= (void *)(long)ctx->data_end)
			moved->h_proto = bpf_htons(ETH_P_IP);
	}
	return renew(ctx);
}

// The most that XDP can do: send every frame back where it came from.
SEC("xdp")
int bounce(struct xdp_md *ctx)
{
	__u16 *macs = (void *)(long)ctx->data;
	if ((void *)(macs + ETH_ALEN) > (void *)(long)ctx->data_end)
		return XDP_DROP;
#pragma unroll
	for (int i = 0; i < ETH_ALEN / 2; i++) {
		__u16 word = macs[i];
		macs[i] = macs[i + ETH_ALEN / 2];
		macs[i + ETH_ALEN / 2] = word;
	}
	return XDP_TX;
}

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} socket SEC(".maps");

SEC("xdp")
int redirect(struct xdp_md *ctx) { return bpf_redirect_map(&socket, 0, XDP_DROP); }

// A veth takes the reflector's frames only while it has a program.
SEC("xdp")
int pass(struct xdp_md *ctx) { return XDP_PASS; }

char __license[] SEC("license") = "Dual BSD/GPL";
