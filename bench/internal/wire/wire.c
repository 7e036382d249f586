// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

//go:build ignore

// The benchmark's XDP programs: the reflector, which plays all clients and
// backends, and the three that stand in for a balancer.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// The addresses, in host order. addresses.go has the same. In IPv6 they follow a prefix of three words.
#define PREFIX_0 0x20010db8
#define PREFIX_1 0x000b0000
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
#define GUE_PORT 6080
#define TTL 64
#define PKTGEN_TTL 32

// traffic.go has the same numbers.
#define SHORT_PACKETS 5
#define SHORT_FLOWS_OPEN 1024
#define UDP_SIZE 30
#define TCP_SIZE 28

#define IP_SIZE(v6) ((v6) ? 40 : 20)
#define ADDRESS_WORDS(v6) ((v6) ? 4 : 1)
#define SEGMENT_SIZE(tcp) ((tcp) ? TCP_SIZE : UDP_SIZE)
#define PACKET_SIZE(v6, tcp) (IP_SIZE(v6) + SEGMENT_SIZE(tcp))
#define PROTOCOL(tcp) ((tcp) ? IPPROTO_TCP : IPPROTO_UDP)
#define ETHER_TYPE(v6) ((v6) ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP))
#define COPIES 128 // half of a veth's ring
#define SAMPLE_SIZE 56 // of a wrong frame

// The fourth word of a TCP header: its length, flags and window.
#define TCP_ACK 0x5010ffff
#define TCP_SYN 0x7002ffff
#define TCP_SYN_ACK 0x70120000
#define MSS_OPTION 0x020405a0
#define SACK_OPTION 0x01010402

// MACs as little-endian words: 02:00:00:00:KIND:NUMBER.
#define MAC(kind, number) (2 | (__u64)(kind) << 32 | (__u64)(number) << 40)
#define FAR_MAC MAC(0, 1)
#define BALANCER_MAC MAC(0, 2)
#define BACKEND_MAC(backend) MAC(1, (backend) + 1)
#define MAC_MASK 0xffffffffffff

// The Go files have the same three lists.
enum rewrite { SWAP, DSR, NAT, FULLNAT, IPIP, GRE, GUE };
enum kind { DATAGRAMS, SHORT_FLOWS, DENIED, ESTABLISHED, SYN_FLOOD, COOKIES };
enum fault { RIGHT, LENGTH, MACS, TUNNEL, IP_HEADER, IP_SUM, SOURCE, DESTINATION, TCP_HEADER, SEGMENT_SUM };

// The verifier removes the code that these rule out.
volatile const __u32 rewrite, kind;
volatile const __u32 snat_addresses;
volatile const bool ipv6;
volatile const bool from_pktgen; // no flow number in the payload, and no UDP checksum
volatile const bool foreign;	 // the balancer is not fwd

// One queue feeds the reflector, so it never runs twice at once.
__u64 right, wrong, seeded, retired, copying_began, copying_ns;
__u32 reflecting, size, next_flow, stride, flows;
__u32 first_fault;
__u8 first_wrong[SAMPLE_SIZE] __attribute__((aligned(8)));

// All bytes of a longer datagram after UDP_SIZE are zero.
union segment {
	struct {
		struct udphdr udp; // its ports are TCP's too
		__be32 flow;
	};
	struct {
		__be32 ports, seq, ack, control, sum, options[2]; // seq is the flow's number
	};
	__u16 halves[UDP_SIZE / 2];
};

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

static __always_inline bool expects_cookie(bool tcp) { return tcp && kind == COOKIES && rewrite != SWAP; }

static __always_inline bool expects_nothing(bool tcp) { return !tcp && kind == DENIED && rewrite != SWAP; }

// address returns the IPv4 form of an IP header's source (0) or destination (1), or 0 if it has none.
static __always_inline __be32 address(const void *ip, int which, bool v6)
{
	const __be32 *words = (__be32 *)(ip + IP_SIZE(v6)) - (2 - which) * ADDRESS_WORDS(v6);
	if (!v6)
		return words[0];
	return words[0] == bpf_htonl(PREFIX_0) && words[1] == bpf_htonl(PREFIX_1) && !words[2] ? words[3] : 0;
}

static __always_inline __u8 ttl_of(const void *ip, bool v6)
{
	return v6 ? ((struct ipv6hdr *)ip)->hop_limit : ((struct iphdr *)ip)->ttl;
}

static __always_inline enum fault check_ip(const void *header, __u32 payload, __u8 protocol, bool v6)
{
	const struct ipv6hdr *ip6 = header;
	const struct iphdr *ip = header;
	if (v6) {
		bool plain = (*(__be16 *)ip6 & bpf_htons(0xfff0)) == bpf_htons(0x6000);
		return plain && ip6->payload_len == bpf_htons(payload) && ip6->nexthdr == protocol ? RIGHT : IP_HEADER;
	}
	if (*(__u16 *)ip != 0x45 || ip->tot_len != bpf_htons(payload + sizeof(*ip)) || ip->frag_off & bpf_htons(0x3fff) ||
	    ip->protocol != protocol)
		return IP_HEADER;
	return fold(sum_words(ip, 5)) == 0xffff ? RIGHT : IP_SUM;
}

// sum_segment adds up a segment, and the addresses in front of it.
static __always_inline __u64 sum_segment(const union segment *s, bool v6, bool tcp)
{
	int addresses = 2 * ADDRESS_WORDS(v6);
	return sum_words((__u32 *)s - addresses, addresses + TCP_SIZE / 4) + (tcp ? 0 : s->halves[TCP_SIZE / 2]);
}

static __always_inline enum fault check_sum(const union segment *s, bool v6, bool tcp)
{
	if (from_pktgen)
		return s->udp.check ? SEGMENT_SUM : RIGHT;
	__u64 sum = sum_segment(s, v6, tcp) + (tcp ? bpf_htons(TCP_SIZE + IPPROTO_TCP) : s->udp.len + bpf_htons(IPPROTO_UDP));
	return (tcp || s->udp.check) && fold(sum) == 0xffff ? RIGHT : SEGMENT_SUM;
}

static __always_inline bool has_right_source(__be32 source, const union segment *s, bool tcp)
{
	if (expects_nothing(tcp))
		return false;
	if (rewrite == FULLNAT)
		return bpf_ntohl(source) - FIRST_SNAT < snat_addresses && bpf_ntohs(s->udp.source) >= FIRST_PORT;
	__u32 flow = from_pktgen ? bpf_ntohl(source) - CLIENTS : bpf_ntohl(tcp ? s->seq : s->flow);
	return source == client_of(flow) && s->udp.source == port_of(flow);
}

static __always_inline enum fault check_cookie(const void *ip, const union segment *s, bool v6)
{
	__u32 flow = bpf_ntohl(s->ack) - 1;
	if (address(ip, 0, v6) != bpf_htonl(VIP) || s->udp.source != bpf_htons(SERVICE_PORT))
		return SOURCE;
	if (address(ip, 1, v6) != client_of(flow) || s->udp.dest != port_of(flow))
		return DESTINATION;
	if (ttl_of(ip, v6) != TTL)
		return IP_HEADER;
	return s->control == bpf_htonl(TCP_SYN_ACK) ? check_sum(s, v6, true) : TCP_HEADER;
}

static __always_inline enum fault check_packet(const void *ip, __be32 backend, bool v6, bool tcp)
{
	const union segment *s = ip + IP_SIZE(v6);
	__u32 length = size - ETH_HLEN - IP_SIZE(v6);
	enum fault fault = check_ip(ip, length, PROTOCOL(tcp), v6);
	if (fault)
		return fault;
	if (expects_cookie(tcp))
		return check_cookie(ip, s, v6);
	__u8 sent = from_pktgen ? PKTGEN_TTL : TTL, ttl = ttl_of(ip, v6);
	if (ttl != (rewrite == SWAP || rewrite == DSR ? sent : sent - 1) && !(foreign && ttl == sent))
		return IP_HEADER;
	if (tcp && s->control != (kind == ESTABLISHED ? bpf_htonl(TCP_ACK) : bpf_htonl(TCP_SYN)))
		return TCP_HEADER;
	if (!tcp && s->udp.len != bpf_htons(length))
		return LENGTH;
	if (!has_right_source(address(ip, 0, v6), s, tcp))
		return SOURCE;
	bool translated = rewrite == NAT || rewrite == FULLNAT;
	if (address(ip, 1, v6) != (translated ? backend : bpf_htonl(VIP)) ||
	    s->udp.dest != (translated ? bpf_htons(BACKEND_PORT) : bpf_htons(SERVICE_PORT)))
		return DESTINATION;
	return check_sum(s, v6, tcp);
}

static __always_inline __u32 shim_size(enum rewrite tunnel) { return tunnel == GUE ? 12 : tunnel == GRE ? 4 : 0; }

static __always_inline enum fault check_tunnel(const void *outer, const void *end, __be32 backend, enum rewrite tunnel,
					       bool v6, bool tcp)
{
	const __be32 *shim = outer + IP_SIZE(v6);
	const struct udphdr *udp = (void *)shim;
	const void *inner = (void *)shim + shim_size(tunnel);
	const __u8 carried = v6 ? IPPROTO_IPV6 : IPPROTO_IPIP;
	__u32 length = size - ETH_HLEN + shim_size(tunnel);
	if (inner + PACKET_SIZE(v6, tcp) > end || end - (void *)shim != length)
		return LENGTH;
	if (check_ip(outer, length, tunnel == GUE ? IPPROTO_UDP : tunnel == GRE ? IPPROTO_GRE : carried, v6) || !ttl_of(outer, v6) ||
	    (!foreign && address(outer, 0, v6) != bpf_htonl(BALANCER)) || address(outer, 1, v6) != backend)
		return TUNNEL;
	if (tunnel == GRE && shim[0] != (__u32)ETHER_TYPE(v6) << 16)
		return TUNNEL;
	if (tunnel == GUE) {
		// Only IPv6 has a checksum here. The words are the outer addresses, the shim, and the inner header's first two.
		bool summed = v6 ? udp->check && fold(sum_words(shim - 8, 8 + 3 + 2) + sum_segment(inner + IP_SIZE(v6), v6, tcp) +
						      udp->len + bpf_htons(IPPROTO_UDP)) == 0xffff : !udp->check;
		if (!summed || udp->dest != bpf_htons(GUE_PORT) || udp->len != bpf_htons(length) || shim[2] != bpf_htonl(carried << 16))
			return TUNNEL;
	}
	return check_packet(inner, backend, v6, tcp);
}

static __always_inline enum fault check(const struct ethhdr *eth, const void *end, bool v6, bool tcp)
{
	const void *ip = eth + 1;
	if (ip + PACKET_SIZE(v6, tcp) > end)
		return LENGTH;
	__u32 number = foreign ? bpf_ntohl(address(ip, 1, v6)) - FIRST_BACKEND : eth->h_dest[5] - 1;
	__u64 to = *(__u64 *)eth & MAC_MASK, from = *(__u64 *)eth->h_source;
	if (from != (BALANCER_MAC | (__u64)ETHER_TYPE(v6) << 48))
		return MACS;
	if (rewrite == SWAP || expects_cookie(tcp) ? to != FAR_MAC :
	    number >= BACKENDS || (to != BACKEND_MAC(number) && !(foreign && to == FAR_MAC)))
		return MACS;
	__be32 backend = bpf_htonl(FIRST_BACKEND + number);
	if (rewrite < IPIP)
		return end - (void *)eth == size ? check_packet(ip, backend, v6, tcp) : LENGTH;
	if (rewrite == IPIP)
		return check_tunnel(ip, end, backend, IPIP, v6, tcp);
	return rewrite == GRE ? check_tunnel(ip, end, backend, GRE, v6, tcp) : check_tunnel(ip, end, backend, GUE, v6, tcp);
}

static __always_inline __u32 take_flow(void)
{
	__u32 n = next_flow;
	__u64 after = (__u64)n + stride;
	next_flow = after < flows ? after : after - flows;
	if (kind != SHORT_FLOWS)
		return n;
	// The open flows send in turn. They differ in age, so that new ones come evenly.
	__u32 place = n % SHORT_FLOWS_OPEN;
	return (n / SHORT_FLOWS_OPEN + place) / SHORT_PACKETS * SHORT_FLOWS_OPEN + place;
}

// write_ip writes a client's IP header, and returns the sum of its addresses.
static __always_inline __u64 write_ip(__u32 *words, __be32 client, bool v6, bool tcp)
{
	__u64 addresses = (__u64)client + bpf_htonl(VIP);
	if (v6) {
		words[0] = bpf_htonl(0x60000000);
		words[1] = bpf_htonl(SEGMENT_SIZE(tcp) << 16 | PROTOCOL(tcp) << 8 | TTL);
		words[2] = words[6] = bpf_htonl(PREFIX_0);
		words[3] = words[7] = bpf_htonl(PREFIX_1);
		words[4] = words[8] = 0;
		words[5] = client;
		words[9] = bpf_htonl(VIP);
		return addresses + 2 * ((__u64)bpf_htonl(PREFIX_0) + bpf_htonl(PREFIX_1));
	}
	const __u32 head = bpf_htonl(0x45000000 | PACKET_SIZE(v6, tcp)), route = bpf_htonl(TTL << 24 | PROTOCOL(tcp) << 16);
	words[0] = head;
	words[1] = 0;
	words[2] = route | (__u32)(__u16)~fold(addresses + head + route) << 16;
	words[3] = client;
	words[4] = bpf_htonl(VIP);
	return addresses;
}

// renew makes a frame of a client's size the next flow's packet.
static __always_inline int renew(struct xdp_md *ctx, bool v6, bool tcp)
{
	struct ethhdr *eth = (void *)(long)ctx->data;
	union segment *s = (void *)(eth + 1) + IP_SIZE(v6);
	if (!reflecting || (void *)s + SEGMENT_SIZE(tcp) > (void *)(long)ctx->data_end) {
		retired++;
		return XDP_DROP;
	}
	*(__u64 *)eth = BALANCER_MAC | (__u64)FAR_MAC << 48;
	*(__u32 *)(eth->h_source + 2) = FAR_MAC >> 16;
	eth->h_proto = ETHER_TYPE(v6);

	const __u32 flow = take_flow(), ports = port_of(flow) | bpf_htonl(SERVICE_PORT), number = bpf_htonl(flow);
	__u64 sum = write_ip((void *)(eth + 1), client_of(flow), v6, tcp) + ports + number + bpf_htons(SEGMENT_SIZE(tcp) + PROTOCOL(tcp));
	s->ports = ports;
	if (!tcp) {
		s->udp.len = bpf_htons(UDP_SIZE);
		s->udp.check = (__u16)~fold(sum + bpf_htons(UDP_SIZE)) ?: 0xffff;
		s->flow = number; // the rest of it is zero already
		return XDP_TX;
	}
	s->seq = number;
	s->ack = 0;
	s->control = kind == ESTABLISHED ? bpf_htonl(TCP_ACK) : bpf_htonl(TCP_SYN);
	s->options[0] = bpf_htonl(MSS_OPTION); // in an ACK, these are its data
	s->options[1] = bpf_htonl(SACK_OPTION);
	s->sum = (__u16)~fold(sum + s->control + s->options[0] + s->options[1]);
	return XDP_TX;
}

static __always_inline int reject(enum fault fault, const struct ethhdr *eth, const void *end)
{
	if ((void *)(eth + 1) <= end && (eth->h_proto == bpf_htons(ETH_P_ARP) || *(__u16 *)eth == 0x3333))
		return XDP_DROP; // the balancer's host announces its addresses
	if (!wrong++) {
		first_fault = fault;
		if ((void *)eth + SAMPLE_SIZE <= end)
			__builtin_memcpy(first_wrong, (__u64 *)eth, SAMPLE_SIZE);
	}
	retired++;
	return XDP_DROP;
}

// Denied frames do not come back to be used again. Copying a seed is the cheapest way to new ones.
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, COPIES);
	__type(key, __u32);
	__type(value, struct bpf_devmap_val);
} copies SEC(".maps");

SEC("xdp/devmap")
int renew_copy(struct xdp_md *ctx)
{
	if (++seeded % COPIES == 0)
		copying_ns += bpf_ktime_get_ns() - copying_began;
	return (ipv6 ? renew(ctx, true, false) : renew(ctx, false, false)) == XDP_TX ? XDP_PASS : XDP_DROP;
}

static __always_inline int reflect_as(struct xdp_md *ctx, bool v6, bool tcp)
{
	const void *end = (void *)(long)ctx->data_end;
	const struct ethhdr *eth = (void *)(long)ctx->data;
	const struct iphdr *ip = (void *)(eth + 1);
	if ((void *)(ip + 1) > end)
		return reject(LENGTH, eth, end);
	// The balancer's host starts the loop with datagrams to the far end itself.
	if (ip->daddr == bpf_htonl(FAR) && ip->saddr == bpf_htonl(BALANCER)) {
		if (expects_nothing(tcp)) {
			copying_began = bpf_ktime_get_ns();
			return bpf_redirect_map(&copies, 0, BPF_F_BROADCAST);
		}
		seeded++;
		return renew(ctx, v6, tcp);
	}
	enum fault fault = check(eth, end, v6, tcp);
	if (fault)
		return reject(fault, eth, end);
	right++;
	if (rewrite >= IPIP)
		bpf_xdp_adjust_head(ctx, IP_SIZE(v6) + shim_size(rewrite));
	return renew(ctx, v6, tcp);
}

// Each family and protocol gets its own copy of the code, with fixed offsets.
SEC("xdp")
int reflect(struct xdp_md *ctx)
{
	if (kind >= ESTABLISHED)
		return ipv6 ? reflect_as(ctx, true, true) : reflect_as(ctx, false, true);
	return ipv6 ? reflect_as(ctx, true, false) : reflect_as(ctx, false, false);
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
