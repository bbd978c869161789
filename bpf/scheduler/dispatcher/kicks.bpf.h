/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Making CPUs dispatch again after a change.
 *
 * The CPU that made a change queues the kick, and no other may send or drop it. The kernel
 * sends it when that CPU next takes interrupts: after the change is whole, and after a waking
 * thread is in its queue. Any sooner, and the kicked CPU would find nothing and stay idle.
 */
#pragma once

#include "scheduler/state.bpf.h"

static __always_inline void queue_kicks(s32 sender, u32 word, u64 bits)
{
	__sync_fetch_and_or(ELEMENT(cpu_at(sender)->pending_kicks, word), bits);
}

static __always_inline void queue_kick(s32 sender, s32 cpu)
{
	/* With its result used this is a full barrier, so whoever sees the version sees the change before it. */
	u32 version = __sync_fetch_and_add(&cpu_at(cpu)->version, 1);

	barrier_var(version);
	queue_kicks(sender, (u32)cpu / 64, 1ULL << (cpu & 63));
}

__noinline int send_all_kicks(s32 spared)
{
	struct cpu_state *c = cpu_at(this_cpu());
	u32 word;

	for_each_index(word, nr_cpu_words) {
		u64 bits = *ELEMENT(c->pending_kicks, word);

		if (bits)
			bits = __sync_lock_test_and_set(ELEMENT(c->pending_kicks, word), 0);
		for (; bits && can_loop; bits &= bits - 1) {
			s32 cpu = word * 64 + lowest_bit(bits);

			if (cpu != spared)
				scx_bpf_kick_cpu(cpu, SCX_KICK_PREEMPT);
		}
	}
	return 0;
}

/* Delivers the kicks that this CPU has queued, but for `spared`, which is about to dispatch anyway. */
static __always_inline int send_kicks(s32 spared)
{
	u64 *pending_kicks = cpu_at(this_cpu())->pending_kicks;

	if (nr_cpu_words > 1)
		return send_all_kicks(spared);
	if (spared != NO_CPU && (READ_ONCE(*pending_kicks) >> (spared & 63) & 1))
		__sync_fetch_and_and(pending_kicks, ~(1ULL << (spared & 63)));
	return READ_ONCE(*pending_kicks) ? send_all_kicks(spared) : 0;
}
