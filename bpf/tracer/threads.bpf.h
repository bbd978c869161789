/* SPDX-License-Identifier: GPL-2.0-only */
/* The tracer's ring, what it remembers of each thread, and the descriptions of threads. */
#pragma once

#define PF_KTHREAD 0x00200000
#define MAX_PID_NS_LEVEL 32
#define TRACKED 16384

/* SCHED_FIFO, SCHED_RR, SCHED_DEADLINE, and SCHED_EXT, which our scheduler's threads have. */
#define REAL_TIME_POLICIES (1 << 1 | 1 << 2 | 1 << 6 | 1 << 7)

/* Set by the recorder: the inode of its pid namespace, its pid, and the size of the kernel's CPU masks. */
const volatile u32 viewer_namespace = 1;
const volatile u32 viewer_pid = 1;
const volatile u32 mask_bytes = 8;

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 8 << 20);
} events SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u64);
} lost SEC(".maps");

/*
 * Threads whose ids are equal modulo TRACKED share an entry. They are then described more often,
 * may miss a stack, and may have a kernel lock taken for another uninterruptible wait.
 */
struct tracked {
	u64 fingerprint;	/* of its last description */
	u64 left_at;		/* when it last left a CPU */
	u64 woken_at;
	u64 delayed_at;		/* when it last got a CPU after a long wait for one */
	u64 lock;		/* the address of the lock that it sleeps in, or 0 */
	struct contention contention;
	u32 contender;		/* whose that is */
	u32 waker;
	u32 kind;		/* of its sleep: RTLOCK_SLEEP_* */
	u32 value;		/* that an ownerless lock's word had */
	bool is_counter;	/* that word has been counted up, so it is no lock */
	bool was_waker_delayed;	/* during this sleep */
	u16 first_stacks;	/* how many first sleeps in a lock have had their stack copied */
	u64 stack_due;		/* the time to give its stack, which is copied when it next runs; or 0 */
	u64 stack_at;		/* when one was last due */
	u64 longest;		/* the time off its CPU that this was for */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, TRACKED);
	__type(key, u32);
	__type(value, struct tracked);
} tracked_threads SEC(".maps");

/* The ids of the processes that have had a real-time thread, each at its id modulo TRACKED. */
u32 real_time_processes[TRACKED];

static __always_inline struct tracked *tracked_of(u32 pid)
{
	u32 index = pid % TRACKED;

	return bpf_map_lookup_elem(&tracked_threads, &index);
}

static __always_inline bool is_real_time(struct task_struct *task)
{
	return REAL_TIME_POLICIES >> (task->policy & 7) & 1;
}

/* A real-time thread may wait for any thread of its process, so all of these are looked into. */
static __always_inline bool is_watched(struct task_struct *task)
{
	u32 process = task->tgid;

	return task->mm && (real_time_processes[process % TRACKED] == process || is_real_time(task));
}

static __always_inline void *reserve(u64 size)
{
	void *event = bpf_ringbuf_reserve(&events, size, 0);
	u32 zero = 0;
	u64 *count;

	if (!event && (count = bpf_map_lookup_elem(&lost, &zero)))
		__sync_fetch_and_add(count, 1);
	return event;
}

static __always_inline u64 mix(u64 hash, u64 word)
{
	return (hash ^ hash >> 29 ^ word) * 0x9e3779b97f4a7c15ULL;
}

static __always_inline u64 fingerprint_of(struct task_struct *task)
{
	u64 *name = (u64 *)task->comm, hash = mix(task->pid, task->start_time);

	hash = mix(mix(hash, name[0]), name[1]);
	hash = mix(mix(hash, task->policy), task->rt_priority);
	hash = mix(mix(hash, task->dl.dl_deadline), task->nr_cpus_allowed);
	return mix(hash, task->cpus_mask.bits[0]);
}

static __always_inline u32 number_at(struct pid *pid, u32 level, u32 *namespace)
{
	struct upid *number = (void *)pid + bpf_core_field_offset(struct pid, numbers) +
			      level * bpf_core_type_size(struct upid);

	*namespace = BPF_CORE_READ(number, ns, ns.inum);
	return BPF_CORE_READ(number, nr);
}

/* The id that the recorder sees, or 0 for a thread outside its namespace. Global, so that its loop is verified once. */
__noinline u32 visible_number(u64 pid_address)
{
	struct pid *pid = (void *)pid_address;
	u32 deepest = BPF_CORE_READ(pid, level);

	for (u32 level = 0; level <= MAX_PID_NS_LEVEL; level++) {
		u32 namespace, number;

		/* Linux 6.1's verifier finds no end to the loop if the compiler merges its two bounds. */
		barrier_var(deepest);
		if (level > deepest)
			break;
		number = number_at(pid, level, &namespace);
		if (namespace == viewer_namespace)
			return number;
	}
	return 0;
}

static __always_inline u32 visible_pid(struct task_struct *task)
{
	return visible_number((u64)BPF_CORE_READ(task, group_leader, thread_pid));
}

static __noinline void send_description(struct task_struct *task, struct tracked *tracked, u64 now)
{
	struct pid *pid = BPF_CORE_READ(task, thread_pid);
	u32 bytes = mask_bytes, process = task->tgid;
	struct rtlock_sched_thread *thread;

	/* A reaped thread has lost its ids. */
	if (!pid || !(thread = reserve(sizeof(*thread))))
		return;
	tracked->fingerprint = fingerprint_of(task);
	tracked->first_stacks = 0;

	__builtin_memset(thread, 0, sizeof(*thread));
	thread->head.time = now;
	thread->head.kind = RTLOCK_SCHED_THREAD;
	thread->head.thread = task->pid;
	thread->own_tid = number_at(pid, BPF_CORE_READ(pid, level), &thread->own_namespace);
	thread->tid = visible_number((u64)pid);
	thread->pid = visible_pid(task);
	thread->parent = visible_pid(BPF_CORE_READ(task, real_parent));
	thread->policy = task->policy;
	thread->priority = task->rt_priority;
	thread->deadline = task->dl.dl_deadline;
	thread->in_kernel = !!(task->flags & PF_KTHREAD);
	bpf_core_read(thread->name, sizeof(thread->name), &task->comm);
	BPF_CORE_READ_INTO(&thread->process_name, task, group_leader, comm);
	if (bytes > sizeof(thread->cpus))
		bytes = sizeof(thread->cpus);
	bpf_core_read(thread->cpus, bytes, &task->cpus_mask);
	if (is_real_time(task) && thread->pid != viewer_pid)
		real_time_processes[process % TRACKED] = process;
	bpf_ringbuf_submit(thread, BPF_RB_NO_WAKEUP);
}

/* Says who a thread is, if it is new or has changed. Returns its entry, or NULL for an idle thread. */
static __always_inline struct tracked *describe(struct task_struct *task, u64 now)
{
	struct tracked *tracked = task->pid ? tracked_of(task->pid) : NULL;

	if (tracked && tracked->fingerprint != fingerprint_of(task))
		send_description(task, tracked, now);
	return tracked;
}
