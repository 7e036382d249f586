// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

//go:build ignore

// The decapsulator: at a backend's tc ingress hook, it takes the outer headers
// off the packets that a rule admits. All others go on untouched.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>
#include <linux/udp.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// The numbers of packet.Tunnel.
enum tunnel { IPIP = 1, GRE, GUE };

enum ecn { NOT_ECT, ECT1, ECT0, CE, ECN_BITS = CE };

#define FRAGMENT_BITS 0x3fff
#define VLAN_ID_BITS 0xfff
// Later filters see the packet too.
#define NEXT_FILTER TC_ACT_UNSPEC

// The balancer comes last, so that it alone can be a prefix. An IPv4 address
// takes the first four bytes of its field.
struct rule {
	__u32 bits;
	__u8 tunnel;
	__u8 versions; // outer << 4 | inner
	__u8 port[2];
	__u8 vip[16];
	__u8 balancer[16];
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1); // set when loading
	__type(key, struct rule);
	__type(value, __u8);
} rules SEC(".maps");

// What matters of an IP header.
struct header {
	__u32 size;
	__u32 length; // of the whole packet
	__u8 version;
	__u8 proto;
	__u8 ecn;
};

static __always_inline bool intact(const struct iphdr *ip)
{
	__u32 sum = bpf_csum_diff(NULL, 0, (__be32 *)ip, sizeof(*ip), 0);

	sum = (sum & 0xffff) + (sum >> 16);
	return (sum & 0xffff) + (sum >> 16) == 0xffff;
}

static __always_inline __u8 ecn6(const struct ipv6hdr *ip)
{
	return ip->flow_lbl[0] >> 4 & ECN_BITS;
}

// A balancer's outer header has no options and is never a fragment's.
static __always_inline bool read_outer(struct __sk_buff *skb, struct header *outer, struct rule *rule)
{
	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		struct iphdr ip;

		if (bpf_skb_load_bytes(skb, ETH_HLEN, &ip, sizeof(ip)) || ip.protocol == IPPROTO_TCP)
			return false;
		*outer = (struct header){sizeof(ip), bpf_ntohs(ip.tot_len), 4, ip.protocol, ip.tos & ECN_BITS};
		__builtin_memcpy(rule->balancer, &ip.saddr, sizeof(ip.saddr));
		return ip.version == 4 && ip.ihl == 5 && !(ip.frag_off & bpf_htons(FRAGMENT_BITS)) && intact(&ip);
	}
	struct ipv6hdr ip;

	if (skb->protocol != bpf_htons(ETH_P_IPV6) || bpf_skb_load_bytes(skb, ETH_HLEN, &ip, sizeof(ip)))
		return false;
	*outer = (struct header){sizeof(ip), sizeof(ip) + bpf_ntohs(ip.payload_len), 6, ip.nexthdr, ecn6(&ip)};
	__builtin_memcpy(rule->balancer, &ip.saddr, sizeof(ip.saddr));
	return ip.version == 6;
}

// read_shim adds the tunnel's own header to outer, and returns the inner
// packet's IP version, or 0 if there is none.
static __always_inline __u8 read_shim(struct __sk_buff *skb, struct header *outer, struct rule *rule)
{
	struct {
		struct udphdr udp;
		__be32 word;
	} shim;
	__u32 at = ETH_HLEN + outer->size;

	switch (outer->proto) {
	case IPPROTO_IPIP:
	case IPPROTO_IPV6:
		rule->tunnel = IPIP;
		return outer->proto == IPPROTO_IPIP ? 4 : 6;
	case IPPROTO_GRE: // no flags, then an EtherType
		if (bpf_skb_load_bytes(skb, at, &shim.word, sizeof(shim.word)))
			return 0;
		rule->tunnel = GRE;
		outer->size += sizeof(shim.word);
		return shim.word == bpf_htonl(ETH_P_IP) ? 4 : shim.word == bpf_htonl(ETH_P_IPV6) ? 6 : 0;
	case IPPROTO_UDP: // variant 0 without options, a protocol, no flags
		if (bpf_skb_load_bytes(skb, at, &shim, sizeof(shim)))
			return 0;
		rule->tunnel = GUE;
		__builtin_memcpy(rule->port, &shim.udp.dest, sizeof(rule->port));
		outer->size += sizeof(shim);
		return shim.word == bpf_htonl(IPPROTO_IPIP << 16) ? 4 : shim.word == bpf_htonl(IPPROTO_IPV6 << 16) ? 6 : 0;
	}
	return 0;
}

// Nothing past the fixed header is read, so a fragment is as good as any packet.
static __always_inline bool read_inner(struct __sk_buff *skb, __u32 at, struct header *inner, struct rule *rule)
{
	if (inner->version == 4) {
		struct iphdr ip;

		if (bpf_skb_load_bytes(skb, at, &ip, sizeof(ip)))
			return false;
		inner->length = bpf_ntohs(ip.tot_len);
		inner->ecn = ip.tos & ECN_BITS;
		__builtin_memcpy(rule->vip, &ip.daddr, sizeof(ip.daddr));
		return ip.version == 4;
	}
	struct ipv6hdr ip;

	if (bpf_skb_load_bytes(skb, at, &ip, sizeof(ip)))
		return false;
	inner->length = sizeof(ip) + bpf_ntohs(ip.payload_len);
	inner->ecn = ecn6(&ip);
	__builtin_memcpy(rule->vip, &ip.daddr, sizeof(ip.daddr));
	return ip.version == 6;
}

// The helpers that cut bytes out keep a CHECKSUM_COMPLETE sum right.
static __always_inline bool strip(struct __sk_buff *skb, const struct header *outer, __u8 version)
{
	const int growth = sizeof(struct ipv6hdr) - sizeof(struct iphdr);
	int size = outer->size;

	// Before Linux 6.3 only this helper changes a packet's protocol. It also
	// resizes the outer header, which is about to go anyway.
	if (version != outer->version) {
		__be16 type = version == 4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);

		if (bpf_skb_change_proto(skb, type, 0) ||
		    bpf_skb_store_bytes(skb, offsetof(struct ethhdr, h_proto), &type, sizeof(type), 0))
			return false;
		size += version == 4 ? -growth : growth;
	}
	// The segments that GRO has merged keep their size.
	if (bpf_skb_adjust_room(skb, -size, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_NO_CSUM_RESET))
		return false;
	// A NIC's CHECKSUM_UNNECESSARY counts checksums from the outside in, and
	// only GUE has one of its own.
	if (outer->proto == IPPROTO_UDP)
		bpf_csum_level(skb, BPF_CSUM_LEVEL_DEC);
	bpf_set_hash_invalid(skb);
	return true;
}

static __always_inline bool set_ecn(struct __sk_buff *skb, const struct header *inner, __u8 ecn)
{
	__be16 old, new;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &old, sizeof(old)))
		return false;
	if (inner->version == 6) {
		new = old ^ bpf_htons((inner->ecn ^ ecn) << 4);
		return !bpf_skb_store_bytes(skb, ETH_HLEN, &new, sizeof(new), BPF_F_RECOMPUTE_CSUM);
	}
	// These two changes cancel out in a CHECKSUM_COMPLETE sum.
	new = old ^ bpf_htons(inner->ecn ^ ecn);
	return !bpf_skb_store_bytes(skb, ETH_HLEN, &new, sizeof(new), 0) &&
	       !bpf_l3_csum_replace(skb, ETH_HLEN + offsetof(struct iphdr, check), old, new, sizeof(new));
}

// RFC 6040, section 4.2. False means that only a drop can signal the congestion.
static __always_inline bool merge_ecn(struct __sk_buff *skb, const struct header *inner, __u8 outer)
{
	if (inner->ecn == NOT_ECT)
		return outer != CE;
	if ((outer == CE && inner->ecn != CE) || (outer == ECT1 && inner->ecn == ECT0))
		return set_ecn(skb, inner, outer);
	return true;
}

SEC("tc")
int decap(struct __sk_buff *skb)
{
	struct rule rule = {.bits = 8 * (sizeof(rule) - sizeof(rule.bits))};
	struct header outer = {}, inner = {};

	// A tagged frame belongs to another interface.
	if (skb->pkt_type != PACKET_HOST || (skb->vlan_present && skb->vlan_tci & VLAN_ID_BITS))
		return NEXT_FILTER;
	if (!read_outer(skb, &outer, &rule))
		return NEXT_FILTER;
	inner.version = read_shim(skb, &outer, &rule);
	if (!inner.version || !read_inner(skb, ETH_HLEN + outer.size, &inner, &rule))
		return NEXT_FILTER;
	rule.versions = outer.version << 4 | inner.version;
	if (!bpf_map_lookup_elem(&rules, &rule))
		return NEXT_FILTER;

	if (outer.size + inner.length > outer.length || !strip(skb, &outer, inner.version) ||
	    !merge_ecn(skb, &inner, outer.ecn))
		return TC_ACT_SHOT;
	return NEXT_FILTER;
}

char __license[] SEC("license") = "Dual BSD/GPL";
