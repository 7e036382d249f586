// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

// The guard drops the claimed frames that bypassed XDP: those of a member that
// has just joined a bond, or of a device whose program somebody took off. The
// kernel would answer them with resets.

#define TCX_NEXT (-1)
#define TCX_DROP 2
#define PACKET_HOST 0
#define HEADER_BYTES 256

SEC("tc")
int guard(struct __sk_buff *skb)
{
	bool v6 = skb->protocol == bpf_htons(ETH_P_IPV6);
	// A tagged frame meets the guard of its VLAN later, if that is one of ours.
	// An 802.1ad tag also marks the frames that the workers punt to the kernel.
	bool tagged = skb->vlan_present && (skb->vlan_tci % VLANS || skb->vlan_proto != bpf_htons(ETH_P_8021Q));
	if (skb->pkt_type != PACKET_HOST || tagged || (!v6 && skb->protocol != bpf_htons(ETH_P_IP)))
		return TCX_NEXT;
	// Some drivers leave all but the Ethernet header in pages that BPF cannot read.
	if ((void *)(long)skb->data + ETH_HLEN + sizeof(struct iphdr) > (void *)(long)skb->data_end)
		bpf_skb_pull_data(skb, skb->len < HEADER_BYTES ? skb->len : HEADER_BYTES);

	struct context ctx = {skb, true};
	const void *ip = (void *)(long)skb->data + ETH_HLEN, *end = (void *)(long)skb->data_end;
	if (v6 ? !is_our_packet(ctx, true, ip, ETH_HLEN, end) : !is_our_packet(ctx, false, ip, ETH_HLEN, end))
		return TCX_NEXT;
	count_drops(BYPASSED, 1);
	return TCX_DROP;
}
