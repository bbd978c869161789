/* Instructions that do nothing but tell profiler.c when to count. They exist only on x86-64. */
#pragma once

enum { SAMPLE_BEGINS = 0x726c0001, SAMPLE_ENDS, PROGRAM_ENDS };

#ifdef __x86_64__
#define mark(which) __asm__ volatile("nopl %c0(%%rax)" : : "i"(which) : "memory")
#else
#define mark(which) ((void)0)
#endif

/* Whether these are the bytes of such an instruction: its opcode, and then the mark. */
#define is_mark(bytes) (((bytes) & 0xffffff) == 0x801f0f && ((bytes) >> 24) - SAMPLE_BEGINS < 3)
