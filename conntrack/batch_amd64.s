// Go has neither a prefetch nor a 16-byte compare. A test holds these two to
// the same results as their portable forms in batch.go.

#include "go_asm.h"
#include "textflag.h"

// Prefetches the bucket after this one on the way of the lookup at SI, as
// strideOf has it. At the end of the index it is the wrong one.
#define PREFETCH_NEXT(bucket) \
	MOVBLZX    Lookup_Hash+1(SI), R9; \
	ANDL       $3, R9;                \
	XORL       DX, DX;                \
	BTSL       R9, DX;                \
	SHLL       $6, DX;                \
	PREFETCHT0 (bucket)(DX*1)

TEXT ·findBuckets(SB), NOSPLIT, $0-32
	MOVQ table+0(FP), DI
	MOVQ lookups_base+8(FP), SI
	MOVQ lookups_len+16(FP), CX
	JMP  test

next:
	MOVL       Lookup_Hash+4(SI), AX
	IMULQ      layout_bucketCount(DI), AX
	SHRQ       $32, AX
	MOVL       AX, Lookup_at(SI)
	MOVBLZX    Lookup_From(SI), DX
	ANDL       $1, DX
	SHLQ       $6, AX
	ADDQ       layout_buckets(DI)(DX*8), AX
	PREFETCHT0 (AX)
	CMPB       Lookup_Changing(SI), $0
	JEQ        done
	PREFETCH_NEXT(AX)

done:
	ADDQ $Lookup__size, SI

test:
	DECQ CX
	JGE  next
	RET

TEXT ·guessEntries(SB), NOSPLIT, $0-40
	MOVQ table+0(FP), DI
	MOVQ lookups_base+8(FP), SI
	MOVQ lookups_len+16(FP), CX
	MOVQ layout_entries(DI), R8
	MOVQ $0, missed+32(FP)
	JMP  test

next:
	MOVBLZX Lookup_From(SI), DX
	ANDL    $1, DX
	MOVL    Lookup_at(SI), BX
	SHLQ    $6, BX
	ADDQ    layout_buckets(DI)(DX*8), BX

	// DX gets a bit for each slot that has the hash's tag.
	MOVBLZX  Lookup_Hash(SI), AX
	CMPL     AX, $1
	ADCL     $0, AX
	IMUL3L   $0x01010101, AX, AX
	MOVL     AX, X0
	PSHUFD   $0, X0, X0
	PCMPEQB  bucket_tags(BX), X0
	PMOVMSKB X0, DX
	ANDL     $(1<<const_slotsPerBucket-1), DX
	JZ       none

slot:
	TZCNTL     DX, AX
	MOVL       bucket_refs(BX)(AX*4), AX
	MOVL       AX, Lookup_at(SI)
	IMUL3Q     $entry__size, AX, R9
	PREFETCHT0 (R8)(R9*1)
	PREFETCHT0 entry__size-1(R8)(R9*1)
	CMPB       Lookup_WideNAT(SI), $0
	JNE        wide

more:
	LEAL -1(DX), AX
	ANDL AX, DX
	JNZ  slot

done:
	ADDQ $Lookup__size, SI

test:
	DECQ CX
	JGE  next
	RET

wide:
	IMUL3Q     $translation__size, AX, R9
	ADDQ       layout_translations(DI), R9
	PREFETCHT0 (R9)
	PREFETCHT0 translation__size-1(R9)
	JMP        more

none:
	// The search will go on in the next bucket, if any does.
	MOVL       $-1, Lookup_at(SI)
	INCQ       missed+32(FP)
	PREFETCH_NEXT(BX)
	JMP        done
