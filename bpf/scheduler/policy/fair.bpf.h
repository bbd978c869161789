/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Ordinary tasks: weighted fair queues, one for each last-level cache, and the reserve.
 *
 * A CPU that keeps ordinary tasks waiting runs up arrears, which idle time and their own running pay
 * off. They come due when Linux's fair server would run. That pays them in one piece; we pay in short
 * slices, at twice the reserve's rate, and any change of the CPU's link ends a slice.
 */
#pragma once

#include "scheduler/state.bpf.h"

#define FAIR_SLICE (3 * MILLISECONDS)

/* Debts are in nanoseconds times percent. */
#define INSTALMENT_DUE (100 * 4 * MILLISECONDS)
#define INSTALMENT_OVERDUE (100 * 10 * MILLISECONDS)
#define ARREARS_DUE (reserve_percent * 950 * MILLISECONDS)

static u64 vtime_now;

/* The daemon's roles that may be in WORKER_DSQ, which spares most dispatches a look there. */
static u64 queued_workers __read_mostly;

static __always_inline u64 fair_dsq(s32 cpu)
{
	return FIRST_FAIR_DSQ + *ELEMENT(fair_queue_of, cpu);
}

static __always_inline bool is_isolated(s32 cpu)
{
	return nr_shared_queues != nr_fair_queues && *ELEMENT(fair_queue_of, cpu) >= nr_shared_queues;
}

/* A CPU of the task's that is not isolated, or else `cpu`. */
static __noinline s32 housekeeping_cpu(struct task_struct *p, s32 cpu)
{
	u32 i;

	for_each_index(i, nr_cpus) {
		s32 other = (p->pid + i) % nr_cpus;

		if (!is_isolated(other) && bpf_cpumask_test_cpu(other, p->cpus_ptr))
			return other;
	}
	return cpu;
}

/* `cpu`, unless it is isolated and the task can go elsewhere. */
static __always_inline s32 avoid_isolated(struct task_struct *p, s32 cpu)
{
	return is_isolated(cpu) && !is_migration_disabled(p) ? housekeeping_cpu(p, cpu) : cpu;
}

static __always_inline void limit_credit(struct task_struct *p)
{
	if (time_before(p->scx.dsq_vtime, vtime_now - FAIR_SLICE))
		scx_bpf_task_set_dsq_vtime(p, vtime_now - FAIR_SLICE);
}

static __always_inline s32 select_fair_cpu(struct task_struct *p, s32 previous, u64 flags,
					   bool may_insert)
{
	bool idle = false;
	s32 found = scx_bpf_select_cpu_dfl(p, previous, flags, &idle);
	s32 cpu = avoid_isolated(p, found);

	if (idle && cpu == found && may_insert && !cpu_at(cpu)->linked && !cpu_at(cpu)->away) {
		limit_credit(p);
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, FAIR_SLICE, 0);
	}
	return cpu;
}

/* The task is going into the fair queue of `cpu`. */
static __always_inline void wake_idle_cpu(struct task_struct *p, s32 cpu)
{
	s32 idle = scx_bpf_pick_idle_cpu(p->cpus_ptr, 0);

	if (idle >= 0)
		scx_bpf_kick_cpu(is_isolated(idle) ? cpu : idle, SCX_KICK_IDLE);
}

/* Returns the queue. */
static __always_inline u64 enqueue_fair(struct task_struct *p, u64 flags)
{
	s32 cpu = avoid_isolated(p, scx_bpf_task_cpu(p));

	if (flags & SCX_ENQ_WAKEUP)
		limit_credit(p);
	scx_bpf_dsq_insert_vtime(p, fair_dsq(cpu), FAIR_SLICE, p->scx.dsq_vtime, flags);
	wake_idle_cpu(p, cpu);
	/* Its own CPU is going idle without another look, and does not count as idle yet. */
	if (flags & SCX_ENQ_LAST)
		scx_bpf_kick_cpu(cpu, 0);
	return fair_dsq(cpu);
}

static __always_inline void start_fair(struct task_struct *p, struct cpu_state *c)
{
	c->fair_since = scx_bpf_now();
	if (time_before(vtime_now, p->scx.dsq_vtime))
		vtime_now = p->scx.dsq_vtime;
}

static __always_inline void clear_arrears(struct cpu_state *c)
{
	c->arrears = c->instalment = c->is_repaying = 0;
}

static __noinline void charge_fair(struct task_struct *p, struct cpu_state *c)
{
	u64 now = scx_bpf_now(), ran = time_delta(now, c->fair_since);
	u64 repaid = ran * (100 - reserve_percent);

	c->fair_since = now;
	if (c->arrears > repaid) {
		c->arrears -= repaid;
		c->instalment -= repaid < c->instalment ? repaid : c->instalment;
	} else {
		clear_arrears(c);
	}
	scx_bpf_task_set_dsq_vtime(p, p->scx.dsq_vtime + ran * 100 / (p->scx.weight ?: 1));
}

/* Whether a task that has had less than `p` waits for `cpu`. */
static __always_inline bool has_needier(struct task_struct *p, s32 cpu)
{
	struct task_struct *other;

	bpf_for_each(scx_dsq, other, fair_dsq(cpu), 0) {
		if (time_before(p->scx.dsq_vtime, other->scx.dsq_vtime))
			return false;
		if (bpf_cpumask_test_cpu(cpu, other->cpus_ptr))
			return true;
	}
	return false;
}

/* Finds `cpu` an ordinary task. `current` is the one that it could keep, or NULL. */
static __noinline bool dispatch_fair(s32 cpu, struct task_struct *current)
{
	u32 i;

	if (current && avoid_isolated(current, cpu) == cpu) {
		charge_fair(current, cpu_at(cpu));
		if (!has_needier(current, cpu) || !scx_bpf_dsq_move_to_local(fair_dsq(cpu), 0)) {
			start_fair(current, cpu_at(cpu));
			scx_bpf_task_set_slice(current, FAIR_SLICE);
		}
		return true;
	}
	if (scx_bpf_dsq_move_to_local(fair_dsq(cpu), 0))
		return true;
	if (nr_shared_queues == 1 || is_isolated(cpu) || cpu_at(cpu)->linked)
		return false;
	/* Its own comes last, again: a task can wake here, with no kick, while we try for another's. */
	for_each_index(i, nr_shared_queues) {
		u32 other = (*ELEMENT(fair_queue_of, cpu) + 1 + i) % nr_shared_queues;

		if (scx_bpf_dsq_move_to_local(FIRST_FAIR_DSQ + other, 0))
			return true;
	}
	return false;
}

/* Adds to the arrears for a real-time thread's tick. A thread in a section is spared for longer. */
static __always_inline bool reserve_falls_due(s32 cpu, u64 ran, bool in_section)
{
	struct cpu_state *c = cpu_at(cpu);

	if (scx_bpf_dsq_nr_queued(fair_dsq(cpu)) <= 0 && !READ_ONCE(queued_workers))
		return false;
	c->arrears += ran * reserve_percent;
	if (c->is_repaying) {
		c->instalment += 2 * ran * reserve_percent;
	} else if (c->arrears >= ARREARS_DUE) {
		c->is_repaying = true;
		c->instalment = INSTALMENT_DUE;
	}
	c->reserve_due = c->instalment >= (in_section ? INSTALMENT_OVERDUE : INSTALMENT_DUE);
	return c->reserve_due;
}
