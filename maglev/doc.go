// Package maglev maps hashes to weighted backends with the consistent hashing
// of "Maglev: A Fast and Reliable Software Network Load Balancer" (NSDI 2016).
//
// A table depends only on its size, the set of names and the ratio of their
// weights, so balancers that share a configuration agree without talking.
// Removing a backend moves its own slots and a few others; changing the size
// moves nearly all.
//
// # Wire format
//
// What follows is the same on every architecture and in every release. XXH64
// is xxHash64, with seed 0 unless another is given.
//
// [FlowHash] is XXH64 of the source address, the destination address (4 or 16
// bytes each), the source port, the destination port (2 bytes each,
// big-endian) and the IP protocol number (1 byte). [SourceHash] is XXH64 of
// the 4 or 16 bytes of an address.
//
// A table of M slots is made from the backends of positive weight, in the byte
// order of their names:
//
//  1. Each gets a quota. From the lightest up, a backend whose share of the
//     slots still to be given is less than one gets one and is set aside. The
//     others get their share of the rest, rounded down, and one more for the
//     largest remainders until none is left; the earlier name wins a tie.
//  2. Each prefers the slots (offset + i*skip) mod M for i = 0, 1, ..., where
//     offset is XXH64(name) mod M and skip is 1 + XXH64(name, seed 1) mod (M-1).
//  3. In rounds, each backend that is short of its quota takes the free slot
//     that it prefers most.
//
// A hash h belongs to slot floor(h * M / 2^64).
package maglev
