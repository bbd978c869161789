/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A bound thread's way through the kernel's callbacks: waking, waiting for a CPU, sitting on one,
 * and going to sleep. Between its turns it is parked in a dispatch queue of its own, from which
 * the kernel moves it only to a CPU that it may use, so a race with its affinity ejects nothing.
 */
#pragma once

#include "fair.bpf.h"
#include "patrol.bpf.h"
#include "sections.bpf.h"

#define RR_QUANTUM (100 * MILLISECONDS)

/* Copies the task's affinity. Returns whether it differs from the last copy. */
static __noinline bool copy_affinity(struct task_struct *p, struct thread *t)
{
	u64 changed = 0, bits;
	u32 word;

	for_each_index(word, nr_cpu_words) {
		bpf_probe_read_kernel(&bits, sizeof(bits), (u64 *)&p->cpus_mask + word % RTLOCK_CPU_WORDS);
		changed |= bits ^ *ELEMENT(t->allowed, word);
		*ELEMENT(t->allowed, word) = bits;
	}
	t->mask_known = true;
	t->pid = p->pid;
	return changed;
}

static __always_inline void set_seat(u32 id, s32 cpu)
{
	struct thread *t = thread_at(id);
	bool changed = job_at(id)->running != (cpu != NO_CPU);

	/* We read its link after this, and that CPU reads the seat, so one of us sees the other. */
	__sync_lock_test_and_set(&t->seat, cpu);
	job_at(id)->running = cpu != NO_CPU;
	if (changed && (t->entitlement.flags & RTLOCK_ENTITLED_FOLLOWED))
		notify(id, RTLOCK_NOTICE_JOB);
}

/* The thread seated on `cpu`, or 0. */
static __always_inline u32 seated_on(s32 cpu)
{
	u32 id = cpu_at(cpu)->seated;

	return thread_at(id)->seat == cpu ? id : 0;
}

static __always_inline void unseat(s32 cpu)
{
	u32 id = seated_on(cpu);
	s32 link;

	cpu_at(cpu)->seated = 0;
	if (!id)
		return;
	set_seat(id, NO_CPU);
	link = READ_ONCE(thread_at(id)->link);
	if (link != NO_CPU && link != cpu && thread_at(id)->parked_at)
		scx_bpf_kick_cpu(link, SCX_KICK_PREEMPT);
}

/* Thread `id` runs, or goes on running, as the real-time thread of `cpu`. */
static __noinline void take_seat(u32 id, s32 cpu)
{
	struct cpu_state *c = cpu_at(cpu);

	if (seated_on(cpu) != id) {
		unseat(cpu);
		c->seated = id;
		set_seat(id, cpu);
	}
	if (!c->serving_rt)
		open_account(c);
	c->serving_rt = true;
}

/* Brings the dispatcher up to date with a task that is runnable on `cpu`. */
static __noinline void note_runnable(struct task_struct *p, u32 id, s32 cpu, s32 pinned)
{
	struct thread *t = thread_at(id);
	bool repinned = pinned != t->pinned;

	t->pinned = pinned;
	t->last_cpu = cpu;
	if (is_real_time(t) && p->policy != RTLOCK_MANAGED_POLICY)
		notify(id, RTLOCK_NOTICE_POLICY);
	if (!t->mask_known)
		copy_affinity(p, t);
	if (!t->ready) {
		bool released = !job_at(id)->pending;

		if (released)
			release_job(id, bpf_ktime_get_ns());
		change_thread(id, CHANGE_WAKE);
		if (released)
			notify_of_job(id);
	} else if (repinned) {
		change_thread(id, CHANGE_ELIGIBILITY);
	}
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
	struct thread *seated = thread_at(seated_on(cpu));

	return thread_at(id)->link == cpu && !cpu_at(cpu)->hosts_daemon && !cpu_at(cpu)->entering &&
	       !(seated->flags & RTLOCK_THREAD_MAY_ASK) &&
	       !(seated->entitlement.flags & RTLOCK_ENTITLED_LAZY);
}

/* The daemon ends an entitlement and then reads the flag, so one of us sees the other. */
static __always_inline bool parks_as_ordinary(u32 id)
{
	__sync_lock_test_and_set(&job_at(id)->parked, true);
	return job_at(id)->parked = needs_link(thread_at(id));
}

static __always_inline void enqueue_thread(struct task_struct *p, u32 id, u64 flags)
{
	struct thread *t = thread_at(id);
	s32 cpu = scx_bpf_task_cpu(p), link;

	note_runnable(p, id, cpu, is_migration_disabled(p) ? cpu : NO_CPU);
	if ((flags & SCX_ENQ_WAKEUP) && may_enter(id, cpu)) {
		cpu_at(cpu)->entering = id;
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, LONG_SLICE, flags | SCX_ENQ_PREEMPT);
		kick_disturbed(cpu);
		return;
	}
	if (is_real_time(t) || parks_as_ordinary(id)) {
		t->fair_dsq = 0;
		__sync_lock_test_and_set(&t->parked_at, scx_bpf_now());
		scx_bpf_dsq_insert(p, id, LONG_SLICE, flags);
		unpin(id);
	} else {
		__sync_lock_test_and_set(&t->fair_dsq, enqueue_fair(p, flags));
	}
	/*
	 * Its CPU may have looked for it in vain, unless it has just left that very CPU. Its seat
	 * alone does not show that: it may have been elsewhere as a guest.
	 */
	link = READ_ONCE(t->link);
	if (link != NO_CPU && (link != cpu || t->seat != cpu))
		owe_kick(this_cpu(), link);
	kick_disturbed(NO_CPU);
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

/* The thread leaves us: it sleeps, dies or moves to another class. */
static __noinline void note_asleep(u32 id, bool completes)
{
	change_thread(id, CHANGE_SLEEP);
	set_seat(id, NO_CPU);
	thread_at(id)->parked_at = 0;
	if (completes) {
		job_at(id)->pending = false;
		notify_of_job(id);
	}
}

static __always_inline void thread_sleeps(struct task_struct *p, u32 id)
{
	struct thread *t = thread_at(id);
	bool voluntary = p->__state & 1; /* TASK_INTERRUPTIBLE: no page fault or kernel lock */

	if (p == bpf_get_current_task_btf() && !(p->flags & PF_EXITING))
		inspect(id);
	note_asleep(id, voluntary && !(t->seen.section & RTLOCK_SECTION_WAITING));
	if (asks(t) && is_undecided(t))
		notify(id, RTLOCK_NOTICE_ASK);
}

/* A real-time thread's tick. Returns whether the CPU should dispatch. */
static __always_inline bool thread_ticks(u32 id, s32 cpu, u64 ran)
{
	struct thread *t = thread_at(id);
	struct cpu_state *c = cpu_at(cpu);

	charge_budget(id, c);
	open_account(c);
	limit_privilege(id, ran);
	t->rr_used += ran;
	if ((t->flags & RTLOCK_THREAD_RR) && t->rr_used >= RR_QUANTUM) {
		t->rr_used = 0;
		change_thread(id, CHANGE_YIELD);
	}
	return reserve_falls_due(c, ran, t->seen.section & RTLOCK_SECTION_ENTRIES) || c->linked != id;
}
