/* SPDX-License-Identifier: GPL-2.0-only */
/* What sched_ext does not tell a scheduler: deaths, forks, execs, and CPUs lost to a higher class. */
#pragma once

#include "scheduler/kernel/births.bpf.h"
#include "scheduler/kernel/daemon.bpf.h"

#define STATE_DEAD 0x80

/*
 * Kernel threads and our own tools take a CPU only briefly, so they count as interrupts. Anybody
 * else's real-time thread may keep it for good, and so may a thread that inherits from one.
 */
static __always_inline bool is_outsider(struct task_struct *p)
{
	const char ours[8] = "scx_rtlo";

	return p->prio < FIRST_ORDINARY_PRIO && !(p->flags & PF_KTHREAD) &&
	       *(u64 *)p->group_leader->comm != *(u64 *)ours;
}

/*
 * Whether `p` is the kernel's thread that takes all tasks from an ejected scheduler. That is the
 * moment to give real policies back. The kernel's state says "disabling" sooner, but then still waits
 * for RCU and for a CPU that is going, whose workers a SCHED_FIFO thread would starve on Linux 6.12.
 * ops.exit() comes an RCU grace period later.
 */
static __always_inline bool is_ejector(struct task_struct *p)
{
	const char helper[8] = "sched_ex";

	return (p->flags & PF_KTHREAD) && *(u64 *)p->comm == *(u64 *)helper;
}

static u32 last_outsider;

/* The processes under the shim, by id. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, RTLOCK_PROCESSES);
	__type(key, u32);
	__type(value, u8);
} processes SEC(".maps");

static __always_inline bool is_under_shim(struct task_struct *p)
{
	u32 process = daemons_pid(p->group_leader);

	return bpf_map_lookup_elem(&processes, &process);
}

/* An unbound task leaves us. If somebody made it real-time, the daemon will take it over. */
static __always_inline void note_departure(struct task_struct *p)
{
	if (is_under_shim(p))
		notify_of_task(0, daemons_pid(p));
}

/* An outsider that has its CPU before we attach may never be switched in. */
static __always_inline void look_for_outsider(s32 cpu)
{
	struct task_struct *p;

	bpf_rcu_read_lock();
	p = __COMPAT_scx_bpf_cpu_curr(cpu);
	if (p && is_outsider(p)) {
		cpu_at(cpu)->away = true;
		cpu_at(cpu)->away_since = bpf_ktime_get_ns();
		cpu_at(cpu)->outsider = daemons_pid(p);
	}
	bpf_rcu_read_unlock();
}

/* `p`, which is in a higher class, has `cpu`. */
static __noinline void lose_cpu(s32 cpu, struct task_struct *p)
{
	struct cpu_state *c = cpu_at(cpu);

	c->outsider = daemons_pid(p);
	/* A thread that only inherits its priority is not to blame. */
	c->outsiders_process = p->normal_prio < FIRST_ORDINARY_PRIO ? daemons_pid(p->group_leader) : 0;
	bpf_probe_read_kernel(c->outsiders_name, sizeof(c->outsiders_name), p->comm);
	if (c->away)
		return;
	c->away_since = bpf_ktime_get_ns();
	deschedule(cpu);
	change_cpu(cpu, CHANGE_CPU_AWAY);
	if (READ_ONCE(queued_daemons))
		queue_kick(this_cpu(), present_cpu(NULL, cpu));
}

/* If a thread of ours has been waiting for this CPU, the daemon names the cause. */
static __noinline void regain_cpu(s32 cpu)
{
	struct cpu_state *c = cpu_at(cpu);
	u64 parked_at;

	change_cpu(cpu, CHANGE_CPU_BACK);
	parked_at = thread_at(c->linked)->parked_at;
	if (!c->linked || !parked_at || !time_after(scx_bpf_now(), parked_at + MILLISECONDS) ||
	    bpf_ktime_get_ns() < c->away_since + MILLISECONDS || !c->outsiders_process ||
	    c->outsiders_process == last_outsider)
		return;
	tables.outsider_name[0] = c->outsiders_name[0];
	tables.outsider_name[1] = c->outsiders_name[1];
	tables.outsider = last_outsider = c->outsiders_process;
	__sync_lock_test_and_set(&tables.has_late, true);
}

/* After an error: tells the daemon which outsider has kept a CPU the longest, if for over a second. */
static __always_inline void name_hog(void)
{
	u64 earliest = bpf_ktime_get_ns() - 1000 * MILLISECONDS;
	u32 cpu;

	bpf_for(cpu, 0, nr_cpus) {
		struct cpu_state *c = cpu_at(cpu);

		if (c->away && c->away_since < earliest) {
			earliest = c->away_since;
			tables.hog = c->outsider;
		}
	}
}

/* The daemon must hear at once only if the thread was in somebody's way, or had a part in a protocol of its. */
static __always_inline void note_death(u32 id)
{
	struct thread *t = thread_at(id);

	if (t->first_hold || t->entitlement.flags || t->entitlement.first_claim || t->budget || t->portion_ends ||
	    cluster_at(claim_at(id)->cluster)->watched)
		notify(id, RTLOCK_NOTICE_EXIT);
	else
		notify_later(id, RTLOCK_NOTICE_EXIT);
}

SEC("tp_btf/sched_switch")
int BPF_PROG(on_switch, bool preempt, struct task_struct *prev, struct task_struct *next,
	     unsigned int prev_state)
{
	s32 cpu = this_cpu();
	u32 id;

	if ((prev_state & STATE_DEAD) && (id = as_thread(note_place(storage_of(prev), PLACE_DEAD))))
		note_death(id);
	if (!is_outsider(next))
		return 0;
	lose_cpu(cpu, next);
	/* No other CPU can fetch the daemon from this one's local queue. */
	if (cpu_at(cpu)->hosts_daemon && __COMPAT_scx_bpf_reenqueue_local_from_anywhere()) {
		cpu_at(cpu)->hosts_daemon = false;
		scx_bpf_reenqueue_local___v2___compat();
	}
	return send_kicks(cpu);
}

SEC("tp_btf/sched_process_fork")
int BPF_PROG(on_fork, struct task_struct *parent, struct task_struct *child)
{
	u32 id = thread_of(parent);

	if (id && child->tgid != parent->tgid &&
	    (is_real_time(thread_at(id)) || thread_at(id)->entitlement.first_claim))
		notify_of_task(id, daemons_pid(child));
	else if (id)
		note_birth(id, child);
	return 0;
}

SEC("tp_btf/sched_process_exec")
int BPF_PROG(on_exec, struct task_struct *p)
{
	struct rtlock_task *task = storage_of(p);
	u32 id = thread_of(p);

	/* Whichever thread calls exec, it goes on under the process's id. */
	if (task)
		task->pid = p->pid;
	if (id) {
		thread_at(id)->pid = p->pid;
		job_at(id)->tid = daemons_pid(p);
		thread_at(id)->region_address = thread_at(id)->slot_address = 0;
		notify(id, RTLOCK_NOTICE_EXEC);
	}
	/* The new program may have no shim, and must not be taken for the old one. */
	if (is_under_shim(p))
		notify_of_task(0, daemons_pid(p) | RTLOCK_EVENT_EXEC);
	return 0;
}
