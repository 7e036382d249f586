// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

// A frame that the cache has sent can still be dropped, by the redirect or by
// the driver. Most drivers report that only through these tracepoints.

#include <bpf/bpf_core_read.h>

// Only the needed fields of the kernel's types. The loader relocates them (CO-RE).
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct ns_common {
	unsigned int inum;
};
struct net {
	struct ns_common ns;
};
struct net_device {
	int ifindex;
	struct {
		struct net *net;
	} nd_net;
};
#pragma clang attribute pop

// Tracepoints fire for the whole machine. Our devices are those of this network
// namespace that are in the map.
const volatile __u32 own_namespace;

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 4096);
	__type(key, __u32);
	__type(value, __u8);
} devices SEC(".maps");

static __always_inline int count_failed(__u64 from, int frames)
{
	if (frames <= 0)
		return 0;
	struct net_device *device = (void *)from;
	__u32 ifindex = BPF_CORE_READ(device, ifindex);
	if (BPF_CORE_READ(device, nd_net.net, ns.inum) == own_namespace && bpf_map_lookup_elem(&devices, &ifindex))
		count_drops(XDP_TX_FAILED, frames);
	return 0;
}

// Arguments: device, program, verdict. A failed redirect is counted by on_redirect_err.
SEC("raw_tp/xdp_exception")
int on_exception(struct bpf_raw_tracepoint_args *ctx)
{
	__u32 verdict = ctx->args[2];
	return count_failed(ctx->args[0], verdict == XDP_TX || verdict == XDP_ABORTED);
}

// Arguments: device, program, target, error, map type. An AF_XDP socket counts
// its own failures.
SEC("raw_tp/xdp_redirect_err")
int on_redirect_err(struct bpf_raw_tracepoint_args *ctx)
{
	return count_failed(ctx->args[0], (__u32)ctx->args[4] != BPF_MAP_TYPE_XSKMAP);
}

// Arguments: device, target device, sent, dropped.
SEC("raw_tp/xdp_devmap_xmit")
int on_devmap_xmit(struct bpf_raw_tracepoint_args *ctx)
{
	return count_failed(ctx->args[0], ctx->args[3]);
}
