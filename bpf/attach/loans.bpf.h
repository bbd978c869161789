/* SPDX-License-Identifier: GPL-2.0-only */
/* The records of borrowers. A child inherits a loan, so it gets a record before it first runs. */
#pragma once

#include "attach/tasks.bpf.h"

/* The guardian holds this map too, and restores what it lists when we are gone. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1 << 13);
	__type(key, u32);
	__type(value, struct attach_loan);
} loans SEC(".maps");

static __always_inline bool are_equal(const struct attach_settings *a, const struct attach_settings *b)
{
	u64 difference = (a->policy ^ b->policy) | (a->priority ^ b->priority);

	for (u32 word = 0; word < RTLOCK_CPU_WORDS; word++)
		difference |= a->cpus[word] ^ b->cpus[word];
	return !difference;
}

static __always_inline void inherit_loan(u64 parent, u64 child)
{
	u32 tid = visible_tid(parent);
	struct attach_loan *loan = bpf_map_lookup_elem(&loans, &tid);

	if (!loan)
		return;
	tid = visible_tid(child);
	if (bpf_map_update_elem(&loans, &tid, loan, BPF_ANY) || !(loan = bpf_map_lookup_elem(&loans, &tid))) {
		__sync_fetch_and_add(&tables.missed_processes, 1);
		return;
	}
	/*
	 * The child copied its settings early in the fork, and the loan may have ended since. That
	 * cannot be so if anybody has changed the parent afterwards.
	 */
	if (!loan->is_out) {
		read_settings(parent, &loan->lent);
		if (!are_equal(&loan->own, &loan->lent)) {
			bpf_map_delete_elem(&loans, &tid);
			return;
		}
	}
	if (loan->own.policy & SCHED_RESET_ON_FORK) {
		loan->own.policy &= ~SCHED_RESET_ON_FORK;
		if (is_real_time(loan->own.policy))
			loan->own.policy = loan->own.priority = 0;
		loan->slice = 0;
	}
	read_settings(child, &loan->lent);
	/* It copied the CPUs in force before those requested, so the two may disagree. */
	loan->earlier = loan->lent;
	read_cpus(loan->earlier.cpus, allowed_cpus(child));
	/* The priority in force is copied later still. */
	if (are_equal(&loan->own, &loan->lent) && are_equal(&loan->own, &loan->earlier) &&
	    NUMBER(child, prio) == NUMBER(child, normal_prio)) {
		bpf_map_delete_elem(&loans, &tid);
		return;
	}
	loan->earlier = loan->lent;
	/* Its default timer slack is that of a real-time parent, which has none. */
	loan->restores_slack = true;
	loan->is_out = true;
	report((struct attach_event){ .kind = ATTACH_BORN, .number = bpf_get_smp_processor_id(), .task = child });
}

static __always_inline void forget_loan(u64 task)
{
	u32 tid = visible_tid(task);

	if (bpf_map_lookup_elem(&loans, &tid))
		bpf_map_delete_elem(&loans, &tid);
}
