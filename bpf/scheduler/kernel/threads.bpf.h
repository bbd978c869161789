/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A bound thread's way through the kernel's callbacks: waking, waiting for a CPU, running on one,
 * and going to sleep. Between its turns it is parked in a dispatch queue of its own, from which
 * the kernel moves it only to a CPU that it may use, so a race with its affinity ejects nothing.
 */
#pragma once

#include "scheduler/lending/edges.bpf.h"
#include "scheduler/policy/fair.bpf.h"
#include "scheduler/kernel/watchdog.bpf.h"
#include "scheduler/policy/sections.bpf.h"

#define RLIMIT_RTTIME 15

static __always_inline void set_scheduled_on(u32 id, s32 cpu)
{
	struct thread *t = thread_at(id);
	bool changed = job_at(id)->running != (cpu != NO_CPU);

	/* We read its link after this, and that CPU reads where it is scheduled, so one of us sees the other. */
	__sync_lock_test_and_set(&t->scheduled_on, cpu);
	job_at(id)->running = cpu != NO_CPU;
	if (changed && (t->entitlement.flags & RTLOCK_ENTITLED_FOLLOWED))
		notify(id, RTLOCK_NOTICE_JOB);
}

/* The thread that is scheduled on `cpu`, or 0. */
static __always_inline u32 scheduled_thread(s32 cpu)
{
	u32 id = cpu_at(cpu)->scheduled;

	return thread_at(id)->scheduled_on == cpu ? id : 0;
}

static __always_inline void deschedule(s32 cpu)
{
	u32 id = scheduled_thread(cpu);
	s32 link;

	cpu_at(cpu)->scheduled = 0;
	if (!id)
		return;
	set_scheduled_on(id, NO_CPU);
	link = READ_ONCE(thread_at(id)->link);
	if (link != NO_CPU && link != cpu && thread_at(id)->parked_at)
		scx_bpf_kick_cpu(link, SCX_KICK_PREEMPT);
}

/* Thread `id` runs, or goes on running, as the real-time thread of `cpu`. */
static __noinline void mark_scheduled(u32 id, s32 cpu)
{
	struct cpu_state *c = cpu_at(cpu);

	if (scheduled_thread(cpu) != id) {
		deschedule(cpu);
		c->scheduled = id;
		set_scheduled_on(id, cpu);
	}
	if (!c->serving_rt)
		open_account(c);
	c->serving_rt = true;
}

static __noinline void update_runnable(struct task_struct *p, u32 id, s32 pinned)
{
	struct thread *t = thread_at(id);
	bool repinned = pinned != t->pinned;

	t->pinned = pinned;
	if (is_real_time(t) && p->policy != RTLOCK_MANAGED_POLICY)
		notify(id, RTLOCK_NOTICE_POLICY);
	if (!t->mask_known) {
		copy_affinity(p, t);
		t->mask_known = true;
	}
	if (READ_ONCE(t->is_calling) || !READ_ONCE(t->ready)) {
		bool released = !job_at(id)->pending;

		if (released)
			release_job(id, bpf_ktime_get_ns());
		change_thread(id, CHANGE_WAKE);
		/* It was found asleep just as it woke. */
		if (t->lock)
			end_wait(id, EDGE_WAKE);
		if (released)
			notify_of_job(id);
	} else if (repinned) {
		change_thread(id, CHANGE_ELIGIBILITY);
	}
}

/* Brings the dispatcher up to date with a task that is runnable on `cpu`. Mostly it is so already. */
static __always_inline void note_runnable(struct task_struct *p, u32 id, s32 cpu, s32 pinned)
{
	struct thread *t = thread_at(id);

	t->last_cpu = cpu;
	if (READ_ONCE(t->is_calling) || !READ_ONCE(t->ready) || pinned != t->pinned || !t->mask_known ||
	    p->policy != RTLOCK_MANAGED_POLICY)
		update_runnable(p, id, pinned);
}

static __always_inline s32 select_home_cpu(struct task_struct *p, u32 id, s32 previous)
{
	struct rtlock_cluster *home = cluster_at(claim_at(id)->cluster);
	u32 word;

	if (has_cpu(home->cpus, previous))
		return previous;
	for_each_index(word, nr_cpu_words) {
		u64 bits = *ELEMENT(home->cpus, word) & *ELEMENT(thread_at(id)->allowed, word);

		if (bits)
			return word * 64 + lowest_bit(bits);
	}
	return previous;
}

/* Whether a waking thread can have `cpu` with no look at what runs there, which saves a kick. */
static __always_inline bool may_enter(u32 id, s32 cpu)
{
	struct thread *scheduled = thread_at(scheduled_thread(cpu));

	return thread_at(id)->link == cpu && !cpu_at(cpu)->hosts_daemon && !cpu_at(cpu)->entering &&
	       !(scheduled->flags & RTLOCK_THREAD_MAY_ASK) &&
	       !(scheduled->entitlement.flags & RTLOCK_ENTITLED_LAZY);
}

static __always_inline bool is_unused(s32 cpu)
{
	struct cpu_state *c = cpu_at(cpu);

	return !c->busy && !c->linked && !c->away;
}

/* Whoever gives it loans reads the flag afterwards, so one of us sees the other. */
static __always_inline void set_runs_fair(u32 id, bool runs_fair)
{
	struct thread *t = thread_at(id);

	if (t->runs_fair == runs_fair)
		return;
	__sync_lock_test_and_set(&t->runs_fair, runs_fair);
	if (READ_ONCE(t->first_loan))
		change_thread(id, CHANGE_LOANS);
}

/* Returns whether the thread waits for a link, and in no fair queue. See note_if_stray(). */
static __always_inline bool park(struct thread *t)
{
	t->fair_dsq = 0;
	__sync_lock_test_and_set(&t->parked_at, scx_bpf_now());
	if (needs_link(t))
		return true;
	t->parked_at = 0;
	return false;
}

static __always_inline void enqueue_thread(struct task_struct *p, u32 id, u64 flags)
{
	struct thread *t = thread_at(id);
	s32 cpu = scx_bpf_task_cpu(p), link;

	note_runnable(p, id, cpu, is_migration_disabled(p) ? cpu : NO_CPU);
	set_runs_fair(id, false);
	if ((flags & SCX_ENQ_WAKEUP) && may_enter(id, cpu)) {
		cpu_at(cpu)->entering = id;
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, LONG_SLICE, flags | SCX_ENQ_PREEMPT);
		send_kicks(cpu);
		return;
	}
	if (park(t)) {
		scx_bpf_dsq_insert(p, id, LONG_SLICE, flags);
		unpin(id);
	} else if ((flags & SCX_ENQ_WAKEUP) && t->lacks_cpus && is_unused(cpu)) {
		/* There it is sure to run, and needs no wider affinity. */
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, FAIR_SLICE, flags);
	} else {
		__sync_lock_test_and_set(&t->fair_dsq, enqueue_fair(p, flags));
		ask_for_affinity(id);
		unpin(id);
	}
	/*
	 * Its CPU may have looked for it in vain, unless it has just left that very CPU. Its `scheduled_on`
	 * alone does not show that: it may have been elsewhere in a forced run.
	 */
	link = READ_ONCE(t->link);
	if (link != NO_CPU && (link != cpu || t->scheduled_on != cpu))
		queue_kick(this_cpu(), link);
	send_kicks(NO_CPU);
}

/*
 * Whether the thread is in a queue, or as good as: the kernel inserts it only once ops.enqueue has
 * returned. That marks it and then reads its link. A CPU that is linked to it too late for that
 * sees the mark here, and must try again until it can fetch the thread.
 */
static __always_inline bool is_enqueued(u32 id)
{
	struct thread *t = thread_at(id);

	return __sync_val_compare_and_swap(&t->parked_at, 0, 0) || READ_ONCE(t->fair_dsq);
}

/* Moves thread `id` to `cpu`, which is this one, from wherever it waits. */
static __noinline bool fetch(u32 id, s32 cpu)
{
	u64 fair = thread_at(id)->fair_dsq;
	struct task_struct *p;

	if (fair >= FIRST_FAIR_DSQ && fair < FIRST_FAIR_DSQ + nr_fair_queues) {
		bpf_for_each(scx_dsq, p, fair, 0) {
			if (binding_of(p) == id) {
				thread_at(id)->parked_at = scx_bpf_now();
				scx_bpf_dsq_move(BPF_FOR_EACH_ITER, p, id, 0);
				break;
			}
		}
	}
	if (!scx_bpf_dsq_move_to_local(id, 0))
		return false;
	cpu_at(cpu)->entering = id;
	return true;
}

/* Returns false if the thread is not in its own queue yet, or has just left it. */
__noinline int return_to_fair(u32 id)
{
	struct thread *t = thread_at(id);
	struct task_struct *p;

	if (!READ_ONCE(t->parked_at) || needs_link(t))
		return true;
	bpf_for_each(scx_dsq, p, id, 0) {
		s32 cpu = avoid_isolated(p, scx_bpf_task_cpu(p));

		/* It may run and be parked again as soon as it has moved. */
		t->parked_at = 0;
		__sync_lock_test_and_set(&t->fair_dsq, fair_dsq(cpu));
		wake_idle_cpu(p, cpu);
		scx_bpf_dsq_move_vtime(BPF_FOR_EACH_ITER, p, fair_dsq(cpu), 0);
		return true;
	}
	return false;
}

__noinline int return_strays(s32 cpu)
{
	u32 word;

	__sync_lock_test_and_set(&has_strays, false);
	for_each_index(word, RTLOCK_THREADS / 64) {
		u64 bits = *ELEMENT(strays, word) ? __sync_lock_test_and_set(ELEMENT(strays, word), 0) : 0;

		for (; bits && can_loop; bits &= bits - 1) {
			if (return_to_fair(word * 64 + lowest_bit(bits)))
				continue;
			__sync_fetch_and_or(ELEMENT(strays, word), bits & -bits);
			__sync_lock_test_and_set(&has_strays, true);
			scx_bpf_kick_cpu(cpu, SCX_KICK_PREEMPT);
		}
	}
	return 0;
}

/* The thread leaves us: it sleeps, dies or moves to another class. */
static __noinline void note_asleep(u32 id, enum change_kind how, bool completes)
{
	change_thread(id, how);
	set_scheduled_on(id, NO_CPU);
	thread_at(id)->parked_at = thread_at(id)->fair_dsq = thread_at(id)->runs_fair = 0;
	if (completes) {
		job_at(id)->pending = false;
		notify_of_job(id);
	}
}

static __always_inline void thread_sleeps(struct task_struct *p, struct rtlock_task *task, u32 id)
{
	struct thread *t = thread_at(id);
	bool voluntary = p->__state & STATE_INTERRUPTIBLE; /* no page fault or kernel lock */

	/* The holder borrows first, so that it is in the queue when this CPU falls free. */
	if (inspect_if_current(p, id))
		note_sleep(p, task, id);
	/* A request worker cannot borrow, but it runs on a CPU whose link sleeps. */
	if ((t->awaits_worker || (voluntary && (t->seen.section & RTLOCK_SECTION_CALLING) && !t->lock)) &&
	    !t->budget && is_real_time(t)) {
		t->called_at = scx_bpf_now();
		note_asleep(id, CHANGE_CALL, false);
		return;
	}
	job_at(id)->ran_awake = 0;
	note_asleep(id, CHANGE_SLEEP,
		    voluntary && (!t->lock || t->may_be_idle) && !(t->seen.section & RTLOCK_SECTION_WAITING));
	if (asks(t) && is_undecided(t) && !(t->flags & RTLOCK_THREAD_SLEEPS_UNASKED))
		notify(id, RTLOCK_NOTICE_ASK);
}

/* A real-time thread's tick. Returns whether the CPU should dispatch. */
static __always_inline bool thread_ticks(struct task_struct *p, u32 id, s32 cpu, u64 ran)
{
	struct thread *t = thread_at(id);
	struct cpu_state *c = cpu_at(cpu);

	charge_budget(id, c);
	open_account(c);
	limit_privilege(id, ran);
	/* A sleeping waiter's privilege lasts no longer for being lent. */
	if (thread_at(c->payer)->lock)
		limit_privilege(c->payer, ran);
	job_at(id)->ran_awake += ran;
	if ((t->flags & RTLOCK_THREAD_TIME_LIMITED) &&
	    job_at(id)->ran_awake / 1000 > BPF_CORE_READ(p, signal, rlim[RLIMIT_RTTIME].rlim_cur))
		notify(id, RTLOCK_NOTICE_TIME_LIMIT);
	t->rr_used += ran;
	/* Ticks are not quite even, so the nearest one ends the slice. */
	if ((t->flags & RTLOCK_THREAD_RR) && t->rr_used + ran / 2 >= tables.rr_slice) {
		t->rr_used = 0;
		change_thread(id, CHANGE_YIELD);
		if (c->linked != id)
			notify_later(id, RTLOCK_NOTICE_ROTATED);
	}
	return reserve_falls_due(cpu, ran, t->first_loan || (t->seen.section & RTLOCK_SECTION_ENTRIES)) ||
	       c->linked != id || c->loans_due;
}
