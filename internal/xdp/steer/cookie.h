// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)

// What the XDP program does to a SYN: lower its MSS, or answer it with a cookie.
// The bytes are those of dataplane/synproxy.go and package syncookie.

// The result of read_options: MSS:16 window scale:4, the bits below:12, the timestamp:32.
#define HAS_SCALE (1 << 20)
#define HAS_SACK (1 << 21)
#define HAS_TIMESTAMPS (1 << 22)
#define MSS_LATER (1 << 23) // an MSS option is not the first option
#define UNUSUAL (1 << 24) // there are too many options, or one is malformed
#define MAX_OPTIONS 12

// read_options is global so that the verifier goes through its loop only once.
__attribute__((noinline)) __u64 read_options(struct xdp_md *ctx, __u64 start, __u64 header_size)
{
	const __u8 *end = (void *)(long)ctx->data_end, *segment = (void *)(long)ctx->data + (start & 0x7f);
	__u64 found = 0, at = 20;
#pragma nounroll
	for (int i = 0; i < MAX_OPTIONS; i++) {
		at = opaque(at) & 0x1ff, found = opaque(found);
		const __u8 *option = segment + at;
		if (at >= header_size || option + 1 > end || option[0] == 0)
			return found;
		if (option[0] == 1) {
			at++;
			continue;
		}
		if (option + 2 > end)
			return UNUSUAL;
		__u64 size = option[1], kind = option[0] << 8 | size;
		if (size < 2 || at + size > header_size)
			return UNUSUAL;
		if (kind == (2 << 8 | 4) && option + 4 <= end)
			found = (found & ~0xffffULL) | bpf_ntohs(*(__u16 *)(option + 2)) | !!i * MSS_LATER;
		else if (kind == (3 << 8 | 3) && option + 3 <= end)
			found = (found & ~0xf0000ULL) | HAS_SCALE | (option[2] < 14 ? option[2] : 14) << 16;
		else if (kind == (4 << 8 | 2))
			found |= HAS_SACK;
		else if (kind == (8 << 8 | 10) && option + 6 <= end)
			found = (__u32)found | HAS_TIMESTAMPS | (__u64)bpf_ntohl(*(__u32 *)(option + 2)) << 32;
		at += size;
	}
	return UNUSUAL;
}

__attribute__((noinline)) int clamp_mss(struct xdp_md *ctx, __u64 start, __u64 header_size, __u64 limit)
{
	__u64 options = read_options(ctx, start, header_size);
	__u16 *segment = (void *)(long)ctx->data + (start & 0x7f), mss = options;
	if (options & (UNUSUAL | MSS_LATER))
		return MISS;
	if (mss > limit && (void *)(segment + 12) <= (void *)(long)ctx->data_end) {
		segment[11] = bpf_htons(limit);
		segment[8] = update_checksum(segment[8], fold((__u16)~bpf_htons(mss) + segment[11]));
	}
	return 0;
}

struct siphash {
	__u64 a, b, c, d;
};

static __always_inline void sip_rounds(struct siphash *s, int rounds)
{
#pragma nounroll
	for (int i = 0; i < rounds; i++) {
		s->a += s->b, s->c += s->d;
		s->b = rotate(s->b, 13) ^ s->a, s->d = rotate(s->d, 16) ^ s->c;
		s->a = rotate(s->a, 32) + s->d, s->c += s->b;
		s->b = rotate(s->b, 17) ^ s->c, s->d = rotate(s->d, 21) ^ s->a;
		s->c = rotate(s->c, 32);
	}
}

static __always_inline void sip_add(struct siphash *s, __u64 word)
{
	s->d ^= word;
	sip_rounds(s, 2);
	s->a ^= word;
}

__attribute__((noinline)) __u32 make_cookie(const struct key *k, __u64 v6, __u64 isn, __u64 options, __u64 now)
{
	volatile struct tables *t = shared_tables();
	if (!t || !k)
		return 0;
	const __u16 sizes[] = {536, 1200, 1360, 1400, 1440, 1460, 8940};
	__u64 mss = (__u16)options ?: 536, bits = (options & HAS_SCALE ? options >> 16 & 15 : 15) << 4 | !!(options & HAS_SACK) << 3;
#pragma unroll
	for (int i = 0; i < 7; i++)
		bits += opaque(sizes[i] - 1 - mss) >> 63;
	__u64 k0 = t->cookie_key[0], k1 = t->cookie_key[1];
	struct siphash s = {k0 ^ 0x736f6d6570736575, k1 ^ 0x646f72616e646f6d, k0 ^ 0x6c7967656e657261, k1 ^ 0x7465646279746573};
	EACH_WORD(i, v6)
		sip_add(&s, k->addresses[i]);
	sip_add(&s, k->ports | bits << 32);
	sip_add(&s, isn | now / 32000000000 << 32);
	sip_add(&s, (v6 ? 48ULL : 24ULL) << 56);
	s.c ^= 0xff;
	sip_rounds(&s, 4);
	return bits << 24 | ((s.a ^ s.b ^ s.c ^ s.d) & 0xffffff);
}

// write_syn_ack writes a TCP header of this size, and returns its sum.
__attribute__((noinline)) __u64 write_syn_ack(struct xdp_md *ctx, __u64 start_and_size, __u64 numbers, __u64 options, __u64 mss)
{
	__u32 *at = (void *)(long)ctx->data + (start_and_size & 0x7f), *end = (void *)(long)ctx->data_end;
	__u64 sum = 0;
	if (at + 1 > end)
		return 0;
	__u32 ports = bpf_ntohl(*at);
#define PUT(word) (at + 1 <= end ? sum += *at++ = bpf_htonl(word) : 0)
	PUT(ports << 16 | ports >> 16);
	PUT(numbers >> 32);
	PUT(numbers);
	PUT(start_and_size >> 8 << 26 | 0x12 << 16); // SYN and ACK, with a window of zero
	PUT(0);
	PUT(0x02040000 | mss);
	if (options & HAS_SACK)
		PUT(0x01010402);
	if (options & HAS_TIMESTAMPS) {
		PUT(0x0101080a);
		PUT(1 << 16 | (__u16)options);
		PUT(options >> 32);
	}
	if (options & HAS_SCALE)
		PUT(0x01030308);
	return sum;
}

// send_cookie turns a SYN into its answer.
__attribute__((noinline)) int send_cookie(struct xdp_md *ctx, struct packet *syn, __u64 hop)
{
	if (!syn)
		return MISS;
	__u64 header = syn->v6 ? 40 : 20, start = syn->l2 + header, options = read_options(ctx, start, syn->tcp_size);
	__u32 isn = syn->seq_end - (syn->length - header - syn->tcp_size);
	__u64 cookie = make_cookie(&syn->key, syn->v6, isn, options, syn->now);
	volatile struct tables *t = shared_tables();
	struct lane *lane = own_lane();
	if (!t || !lane || options & UNUSUAL)
		return MISS;
	struct egress egress = *egress_of(t, hop >> 48, cookie);
	options &= ~((syn->listener.flood >> 16 & 1) * HAS_TIMESTAMPS);
	__u64 size = 24 + !!(options & HAS_SACK) * 4 + !!(options & HAS_TIMESTAMPS) * 12 + !!(options & HAS_SCALE) * 4;
	if (!can_send(egress.device) || bpf_xdp_adjust_tail(ctx, start + size - bpf_xdp_get_buff_len(ctx)))
		return MISS;
	lane->cookies++;
	__u64 sum = write_syn_ack(ctx, start | size << 8, cookie << 32 | (isn + 1), options, (__u16)syn->listener.flood);
	__u8 *ip = (void *)(long)ctx->data + (opaque(syn->l2) & 0x1e), *end = (void *)(long)ctx->data_end;
	const __u64 *addresses = syn->key.addresses;
	__u64 address_sum = add_halves(addresses[0]) + add_halves(addresses[1]) + add_halves(addresses[2]) + add_halves(addresses[3]);
	__u16 check = ~fold(sum + address_sum + bpf_htons(IPPROTO_TCP) + bpf_htons(size));
	if (syn->v6 && ip + 60 <= end) {
		*(__u64 *)ip = 0x60 | (__u64)bpf_htons(size) << 32 | (__u64)IPPROTO_TCP << 48 | 64ULL << 56;
#pragma unroll
		for (int i = 0; i < 4; i++)
			((__u64 *)(ip + 8))[i] = addresses[i ^ 2];
		*(__u16 *)(ip + 56) = check;
		barrier(); // as in encapsulate
	} else if (ip + 40 <= end) {
		write_ipv4(ip, 0, 20 + size, IPPROTO_TCP, rotate(addresses[0], 32));
		*(__u16 *)(ip + 36) = check;
	}
	syn->rewrite = (struct rewrite){.mac = hop};
	return transmit(ctx, syn->v6, &syn->rewrite, egress, syn->l2, 0, 0);
}
