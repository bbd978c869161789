// SPDX-License-Identifier: GPL-2.0-only
/*
 * The scheduler's callbacks. A CPU runs, in this order: the daemon, a forced run, ordinary tasks if
 * their reserve is due, a thread whose preemption is deferred, its linked thread, request workers, ordinary tasks.
 */
#include "scheduler/kernel/outside.bpf.h"

char _license[] SEC("license") = "GPL";

UEI_DEFINE(uei);

/* A longer gap between two ticks means that the CPU was idle or taken. */
#define LONGEST_TICK (20 * MILLISECONDS)

/*
 * A CPU that is going offline never dispatches again. If we went on asking it to, its kernel threads
 * would preempt each other for ever, and it would never get there.
 */
#define MOST_DISPATCHES_ASKED 32

s32 BPF_STRUCT_OPS(rtlock_select_cpu, struct task_struct *p, s32 previous, u64 flags)
{
	u32 id = binding_of(p);

	if (is_daemon(id))
		return present_cpu(p, this_cpu());
	if (!id || !is_real_time(thread_at(id)))
		return select_fair_cpu(p, previous, flags, !id && !waking_holder());
	return select_home_cpu(p, id, previous);
}

void BPF_STRUCT_OPS(rtlock_enqueue, struct task_struct *p, u64 flags)
{
	struct rtlock_task *task = storage_of(p);
	u32 id = task ? task->state : 0;

	if (task && (flags & SCX_ENQ_WAKEUP) && !is_daemon(id))
		note_wake_up(p, task, id);
	if (!id)
		id = note_place(task, fair_dsq(avoid_isolated(p, scx_bpf_task_cpu(p))));
	if (!id)
		enqueue_fair(p, flags);
	else if (is_daemon(id))
		enqueue_daemon(p, id, flags);
	else
		enqueue_thread(p, id, flags);
}

/* The real-time thread that `cpu` should run, or 0. */
static __always_inline u32 due_thread(s32 cpu)
{
	struct cpu_state *c = cpu_at(cpu);
	u32 scheduled = scheduled_thread(cpu), linked = READ_ONCE(c->linked);

	if (scheduled && scheduled != linked) {
		if (defers_preemption(scheduled, cpu))
			return scheduled;
		deschedule(cpu);
	}
	c->deferred_at = 0;
	return linked;
}

/* A thread that is scheduled elsewhere has to leave that CPU first; we are kicked when it has. */
static __always_inline bool is_free_for(u32 id, s32 cpu)
{
	s32 scheduled_on = READ_ONCE(thread_at(id)->scheduled_on);

	return id && (scheduled_on == cpu || scheduled_on == NO_CPU);
}

/* `current` is the runnable task on this CPU, or NULL, and `id` its binding. */
static __always_inline void choose(s32 cpu, struct task_struct *current, u32 id)
{
	struct cpu_state *c = cpu_at(cpu);
	bool reserve_due = c->reserve_due;
	u32 forced = c->forced, due;

	if (dispatch_daemon(c, current, id))
		return;
	if (forced && fetch(forced, cpu))
		return;
	c->forced = 0;
	c->reserve_due = false;
	due = due_thread(cpu);
	if (due && reserve_due) {
		if (dispatch_below_real_time(cpu, NULL, 0))
			return;
		clear_arrears(c);
	}
	if (due && due == id && current) {
		mark_scheduled(id, cpu);
		scx_bpf_task_set_slice(current, LONG_SLICE);
		return;
	}
	if (is_free_for(due, cpu) && fetch(due, cpu))
		return;
	if (id && (is_daemon(id) ? is_urgent(id) : needs_link(thread_at(id)) || c->serving_rt))
		current = NULL;
	/* It keeps this CPU only for as long as a request worker uses it. */
	if (thread_at(due)->awaits_worker && !(current && is_daemon(id))) {
		if (scx_bpf_dsq_move_to_local(WORKER_DSQ, 0))
			return;
		change_thread(due, CHANGE_CALL_OVERDUE);
		send_kicks(NO_CPU);
	}
	if (!dispatch_below_real_time(cpu, current, id)) {
		clear_arrears(c);
		c->dispatched = false;
		watchdog_scan(scx_bpf_now());
	}
	/* No kick is sure to come for a thread that we have only just missed. */
	due = due ?: READ_ONCE(c->linked);
	if (due && is_enqueued(due) && is_free_for(due, cpu))
		scx_bpf_kick_cpu(cpu, SCX_KICK_PREEMPT);
}

void BPF_STRUCT_OPS(rtlock_dispatch, s32 cpu, struct task_struct *prev)
{
	struct task_struct *current = prev && is_runnable(prev) ? prev : NULL;
	u32 id = current ? binding_of(current) : 0, version;
	struct cpu_state *c = cpu_at(cpu);

	c->entering = c->dispatches_asked = 0;
	if (c->away)
		regain_cpu(cpu);
	if (id && !is_daemon(id) && current)
		inspect_if_current(current, id);
	poll_timers();
	/* Other CPUs' loans are their own business. */
	if (c->loans_due) {
		c->loans_due = false;
		update_loans(0);
	}
	send_kicks(cpu);
	if (READ_ONCE(has_strays))
		return_strays(cpu);

	version = READ_ONCE(c->version);
	keep_order();
	c->dispatched = true;
	choose(cpu, current, id);
	if (current && current->scx.slice)
		c->dispatched = false;
	/* Moving a task here drops the run queue's lock, and a kick that comes then is lost. */
	if (version != READ_ONCE(c->version))
		scx_bpf_kick_cpu(cpu, SCX_KICK_PREEMPT);
}

void BPF_STRUCT_OPS(rtlock_running, struct task_struct *p)
{
	s32 cpu = scx_bpf_task_cpu(p);
	struct cpu_state *c = cpu_at(cpu);
	bool chosen = c->dispatched, again = false;
	u32 id = note_place(storage_of(p), PLACE_RUNNING);

	c->busy = true;
	c->current = as_thread(id);
	c->dispatched = false;
	c->serving_rt = false;
	if (is_daemon(id)) {
		c->hosts_daemon = is_urgent(id);
		if (queued_daemons & role_bit(id))
			__sync_fetch_and_and(&queued_daemons, ~role_bit(id));
		if (queued_workers & role_bit(id))
			__sync_fetch_and_and(&queued_workers, ~role_bit(id));
		/* A request worker that the reserve lets run pays an instalment. */
		if (!c->hosts_daemon)
			c->instalment = 0;
		return;
	}
	c->daemon_ran = 0;
	if (id) {
		struct thread *t = thread_at(id);

		if (c->entering == id)
			c->entering = 0;
		t->parked_at = t->fair_dsq = 0;
		note_runnable(p, id, cpu, NO_CPU);
		send_kicks(NO_CPU);
		if (c->forced == id) {
			c->forced = 0;
			again = !c->forced_may_work;
			scx_bpf_task_set_slice(p, 1);
		} else if (c->linked == id || scheduled_thread(cpu) == id) {
			mark_scheduled(id, cpu);
		} else {
			set_runs_fair(id, !is_real_time(t));
			send_kicks(NO_CPU);
			again = needs_link(t);
		}
	}
	if (!c->serving_rt) {
		start_fair(p, c);
		/* Its affinity has just been widened, or it is leaving a section with migration disabled. */
		if (is_isolated(cpu) && housekeeping_cpu(p, cpu) != cpu)
			again = true;
	}
	/* A task in the local queue gets the CPU without a dispatch, whoever else is due. */
	if (!chosen && c->linked != id && (c->linked || scheduled_thread(cpu)))
		again = true;
	if (!again && (chosen || !c->away))
		return;
	if (c->dispatches_asked++ < MOST_DISPATCHES_ASKED)
		scx_bpf_kick_cpu(cpu, SCX_KICK_PREEMPT);
	else
		add_to_count(repaired_dispatches, 1);
}

void BPF_STRUCT_OPS(rtlock_stopping, struct task_struct *p, bool runnable)
{
	struct cpu_state *c = cpu_at(scx_bpf_task_cpu(p));
	u32 id = c->current ?: binding_of(p);

	c->busy = false;
	c->current = 0;
	/* Displaced by a higher class, it would else sit in the local queue, out of our reach. */
	if (runnable)
		scx_bpf_task_set_slice(p, 0);
	if (is_daemon(id)) {
		c->hosts_daemon = false;
		return;
	}
	if (!id || !c->serving_rt)
		charge_fair(p, c);
	else
		charge_budget(id, c);
	if (id)
		count_execution(p, id);
	if (id && runnable)
		inspect_if_current(p, id);
}

void BPF_STRUCT_OPS(rtlock_quiescent, struct task_struct *p, u64 flags)
{
	struct rtlock_task *task = storage_of(p);
	u32 id = as_thread(note_place(task, PLACE_ASLEEP));

	if (task && id && (flags & SCX_DEQ_SLEEP)) {
		thread_sleeps(p, task, id);
		send_kicks(scx_bpf_task_cpu(p));
	}
}

void BPF_STRUCT_OPS(rtlock_tick, struct task_struct *p)
{
	s32 cpu = scx_bpf_task_cpu(p);
	struct cpu_state *c = cpu_at(cpu);
	u64 now = scx_bpf_now(), ran = now - c->ticked_at;
	u32 id = binding_of(p);

	c->ticked_at = now;
	if (ran > LONGEST_TICK)
		ran = 0;
	watchdog_scan(now);
	if (has_strays || has_guesses || (is_daemon(id) && (c->daemon_ran += ran) >= DAEMON_STAY))
		scx_bpf_task_set_slice(p, 0);
	if (!id || is_daemon(id))
		return;
	inspect_if_current(p, id);
	thread_at(id)->ticks++;
	count_execution(p, id);
	if (outlasts_portion(id))
		notify(id, RTLOCK_NOTICE_NEWS);
	if (c->serving_rt && thread_ticks(p, id, cpu, ran))
		scx_bpf_task_set_slice(p, 0);
	send_kicks(NO_CPU);
}

/* A program's sched_yield(), or the client's way to have its slot read. */
bool BPF_STRUCT_OPS(rtlock_yield, struct task_struct *p, struct task_struct *to)
{
	u32 id = thread_of(p);

	if (id && !inspect(id) && !(thread_at(id)->seen.section & RTLOCK_SECTION_WAITING)) {
		if (thread_at(id)->flags & RTLOCK_THREAD_SERVER)
			exhaust(id, id);
		else
			change_thread(id, CHANGE_YIELD);
	}
	if (!id)
		scx_bpf_task_set_dsq_vtime(p, p->scx.dsq_vtime + FAIR_SLICE);
	send_kicks(scx_bpf_task_cpu(p));
	scx_bpf_task_set_slice(p, 0);
	return false;
}

void BPF_STRUCT_OPS(rtlock_set_cpumask, struct task_struct *p, const struct cpumask *mask)
{
	u32 id = thread_of(p);

	if (id && copy_affinity(p, thread_at(id))) {
		change_thread(id, CHANGE_ELIGIBILITY);
		reconsider_loans(id);
		update_loans(id);
		if (has_slot(thread_at(id)))
			notify(id, RTLOCK_NOTICE_POLICY);
		send_kicks(NO_CPU);
	}
}

/* Storage cannot be made under a run queue's lock. A task that gets none here is never bound. */
s32 BPF_STRUCT_OPS_SLEEPABLE(rtlock_init_task, struct task_struct *p, struct scx_init_task_args *args)
{
	struct rtlock_task *task = bpf_task_storage_get(&tasks, p, NULL, BPF_LOCAL_STORAGE_GET_F_CREATE);
	u32 role = inherited_role(p, args->fork);

	if (!task) {
		add_to_count(fallbacks, 1);
	} else {
		task->pid = p->pid;
		if (role)
			task->state = role;
	}
	return args->fork ? admit_birth(p) : 0;
}

void BPF_STRUCT_OPS(rtlock_enable, struct task_struct *p)
{
	u32 id = thread_of(p);

	scx_bpf_task_set_dsq_vtime(p, vtime_now);
	if (has_slot(thread_at(id)))
		notify(id, RTLOCK_NOTICE_POLICY);
}

void BPF_STRUCT_OPS(rtlock_disable, struct task_struct *p)
{
	u32 id = thread_of(p);

	if (p->__state & STATE_DEAD)
		return;
	if (is_ejector(bpf_get_current_task_btf())) {
		notify_of_ejection();
		return;
	}
	if (id) {
		thread_at(id)->mask_known = false;
		/* It keeps its CPU in the higher class, with no switch to tell us so. */
		if (is_on_cpu(p) && has_slot(thread_at(id)))
			lose_cpu(scx_bpf_task_cpu(p), p);
		note_asleep(id, CHANGE_SLEEP, false);
		/* We would not hear of its wake-up. */
		if (thread_at(id)->lock)
			end_wait(id, EDGE_WAKE);
		send_kicks(NO_CPU);
	}
	if (has_slot(thread_at(id)))
		notify(id, RTLOCK_NOTICE_POLICY);
	else
		note_departure(p);
}

s32 BPF_STRUCT_OPS_SLEEPABLE(rtlock_init)
{
	s32 error;
	u32 i;

	bpf_for(i, 0, RTLOCK_MAX_CPUS)
		cpu_at(i)->rank = RTLOCK_RANK_IDLE;
	bpf_for(i, 0, nr_cpus)
		look_for_outsider(i);
	bpf_for(i, 0, RTLOCK_THREADS)
		reset_thread(i);
	bpf_for(i, 1, FIRST_FAIR_DSQ + nr_fair_queues) {
		error = scx_bpf_create_dsq(i, -1);
		if (error)
			return error;
	}
	return prepare_guesses();
}

/* The first that we hear of an error. The ejection waits for RCU, which a hog can hold up. */
void BPF_STRUCT_OPS(rtlock_dump, struct scx_dump_ctx *dump)
{
	if (dump->kind == SCX_EXIT_NONE)
		return;
	name_hog();
	notify_of_ejection();
}

void BPF_STRUCT_OPS(rtlock_exit, struct scx_exit_info *info)
{
	UEI_RECORD(uei, info);
	send(0, 0);
}

SCX_OPS_DEFINE(rtlock_ops,
	       .select_cpu	= (void *)rtlock_select_cpu,
	       .enqueue		= (void *)rtlock_enqueue,
	       .dispatch	= (void *)rtlock_dispatch,
	       .running		= (void *)rtlock_running,
	       .stopping	= (void *)rtlock_stopping,
	       .quiescent	= (void *)rtlock_quiescent,
	       .tick		= (void *)rtlock_tick,
	       .yield		= (void *)rtlock_yield,
	       .set_cpumask	= (void *)rtlock_set_cpumask,
	       .init_task	= (void *)rtlock_init_task,
	       .enable		= (void *)rtlock_enable,
	       .disable		= (void *)rtlock_disable,
	       .init		= (void *)rtlock_init,
	       .dump		= (void *)rtlock_dump,
	       .exit		= (void *)rtlock_exit,
	       .flags		= SCX_OPS_ENQ_LAST | SCX_OPS_ENQ_EXITING,
	       .name		= "rtlock");
