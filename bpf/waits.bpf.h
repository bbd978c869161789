/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Whom does a sleeping task wait for? Nothing here needs sched_ext or our scheduler.
 *
 * The kernel names the owner of its own locks, and so of a priority-inheritance futex. For any
 * other futex the task's saved registers give the word's address, and the process's memory gives
 * the owner, which is then only that process's claim.
 *
 * A user of this header keeps a `struct contention` for each task, feeds it from the tracepoints
 * contention_begin and contention_end, and calls read_wait() as the task goes to sleep.
 */
#pragma once

#include "intf.h"

#define FUTEX_WAIT 0
#define FUTEX_WAKE 1
#define FUTEX_UNLOCK_PI 7
#define FUTEX_WAIT_BITSET 9
#define FUTEX_WAKE_BITSET 10
#define FUTEX_OPERATION 0x7f
#define FUTEX_PRIVATE 0x80
#define FUTEX_REALTIME 0x100
#define FUTEX_WAITERS 0x80000000
#define FUTEX_TID_MASK 0x3fffffff
#define SYS_FUTEX_WAITV 449
#define STATE_INTERRUPTIBLE 1
#define MOST_THREAD_IDS (1 << 22)

/* PTHREAD_TID is where glibc's thread descriptor has the id. A wrong one finds no owner. */
#ifdef __TARGET_ARCH_arm64
#define SYS_FUTEX 98
#define PTHREAD_TID 208
#define untagged(pointer) ((pointer) << 8 >> 8)
#define call_number(regs) ((regs)->syscallno)
#define call_arguments(r) { (r)->orig_x0, (r)->regs[1], (r)->regs[2], (r)->regs[3], (r)->regs[4] }
#else
#define SYS_FUTEX 202
#define PTHREAD_TID 720
#define untagged(pointer) (pointer)
#define call_number(regs) ((regs)->orig_ax)
#define call_arguments(r) { (r)->di, (r)->si, (r)->dx, (r)->r10, (r)->r8 }
#endif

#define registers_of(p) ((struct pt_regs *)bpf_task_pt_regs(p))

struct futex_call {
	u64 word;		/* 0 if the task is in no such call */
	u32 operation;
	u32 value;
	u64 timeout;
	u64 second_word;
};

/* The flags of the tracepoint contention_begin. */
#define CONTENTION_SPIN 1
#define CONTENTION_READ 2
#define CONTENTION_WRITE 4
#define CONTENTION_RT 8
#define CONTENTION_PER_CPU 16
#define CONTENTION_MUTEX 32

/* The kernel mutex or rwsem that a task is trying to take. */
struct contention {
	u64 lock;		/* 0: none */
	u64 flags;
};

/* contention_begin also fires for spin locks, in any context. Ask this before any look-up. */
static __always_inline bool is_sleeping_lock(u32 flags)
{
	return !(flags & (CONTENTION_SPIN | CONTENTION_PER_CPU)) &&
	       (flags & (CONTENTION_MUTEX | CONTENTION_READ | CONTENTION_WRITE));
}

static __always_inline void begin_contention(struct contention *contention, void *lock, u32 flags)
{
	*contention = (struct contention){ (u64)lock, flags };
}

static __always_inline void end_contention(struct contention *contention, void *lock)
{
	if (contention->lock == (u64)lock)
		contention->lock = 0;
}

enum wait_kind {
	WAIT_NONE,		/* no lock, as far as can be seen */
	WAIT_CLIENT,		/* a lock whose queue is our client's */
	WAIT_MUTEX,		/* glibc's mutex */
	WAIT_STDIO,
	WAIT_ONCE,		/* an initialisation that another thread runs */
	WAIT_OWNERLESS,		/* a word that looks like a lock, and names nobody */
	WAIT_RT_MUTEX,		/* with an `address` it is a priority-inheritance futex */
	WAIT_KERNEL_MUTEX,
	WAIT_RWSEM,		/* held by a writer */
	WAIT_RWSEM_READERS,	/* holders[0] is the last reader that came, if any. It may have left */
	WAIT_WORK,		/* the client says that this is no lock; holders[0] may be a producer */
};

struct wait {
	u64 address;		/* of the lock in the task's process; 0 for one of the kernel's */
	u64 kernel_lock;	/* if there is one, `holders` has the kernel's own ids */
	u64 futex;		/* the word that an unlock wakes, with the pointer's tag; or 0 */
	u64 hint;		/* where the process keeps holders[0] up to date, or 0 */
	u32 holders[RTLOCK_HOLDERS];	/* in the task's pid namespace, up to the first 0 */
	u32 flags;		/* RTLOCK_WAIT_* */
	u8 kind;
	bool is_private;
	/* If `holders` names no thread, the holder may be any of the process's. */
	bool may_be_ownerless;
};

static __always_inline struct futex_call futex_call_of(struct task_struct *p)
{
	struct pt_regs *regs = registers_of(p);

	if (call_number(regs) != SYS_FUTEX)
		return (struct futex_call){};
	return (struct futex_call)call_arguments(regs);
}

/* A page fault or a kernel lock inside a futex call is no interruptible sleep. */
static __always_inline bool sleeps_on_futex(struct task_struct *p)
{
	u64 number = call_number(registers_of(p));

	return (p->__state & STATE_INTERRUPTIBLE) && (number == SYS_FUTEX || number == SYS_FUTEX_WAITV);
}

/* Most sleeps are for a timer or for input, and this is all that they need cost. */
static __always_inline bool may_wait_for_lock(struct task_struct *p, const struct contention *contention)
{
	return p->pi_blocked_on || contention->lock || sleeps_on_futex(p);
}

/* Whether the current task is waking `word`. Another process maps it at the same offset in a page. */
static __always_inline bool is_waking(u64 word)
{
	struct futex_call call = futex_call_of(bpf_get_current_task_btf());
	u32 operation = call.operation & FUTEX_OPERATION;

	return word && !((call.word ^ word) & 0xfff) &&
	       (operation == FUTEX_WAKE || operation == FUTEX_WAKE_BITSET || operation == FUTEX_UNLOCK_PI);
}

/* The owner of the rt_mutex that `p` waits for. NULL from an unlock until a waiter has taken it. */
static __always_inline struct task_struct *rt_mutex_owner(struct task_struct *p)
{
	return (void *)((u64)BPF_CORE_READ(p, pi_blocked_on, lock, owner) & ~1ULL);
}

/* Whether `p`, which the current task wakes, is woken to take its lock. `futex` is its wait's. */
static __always_inline bool is_handed_lock(struct task_struct *p, const struct contention *contention, u64 futex)
{
	return p->pi_blocked_on ? !rt_mutex_owner(p) : contention->lock || is_waking(futex);
}

/* Finds which lock `p` would be waiting for, without reading its memory. */
static __always_inline void locate_wait(struct task_struct *p, const struct contention *contention,
					struct wait *wait)
{
	struct futex_call call = futex_call_of(p);

	wait->kernel_lock = p->pi_blocked_on ? (u64)BPF_CORE_READ(p, pi_blocked_on, lock) : contention->lock;
	/* Inside a futex call a task may also wait for a lock of the kernel's. */
	if (!wait->kernel_lock || (p->pi_blocked_on && (p->__state & STATE_INTERRUPTIBLE)))
		wait->address = untagged(wait->futex = call.word);
	wait->is_private = call.operation & FUTEX_PRIVATE;
}

/* The low bits of a kernel lock's owner are flags. */
#define OWNER_FLAGS 7
#define OWNED_BY_READERS 1

static __always_inline void read_kernel_lock(struct task_struct *p, const struct contention *contention,
					     struct wait *wait)
{
	u64 owner = 0, lock = contention->lock;

	if (p->pi_blocked_on) {
		wait->kind = WAIT_RT_MUTEX;
		owner = (u64)rt_mutex_owner(p);
		/* Between two owners the first waiter has been woken, and is next. */
		if (!owner) {
			struct rt_mutex_waiter *first = (void *)BPF_CORE_READ(p, pi_blocked_on, lock, waiters.rb_leftmost);

			owner = (u64)BPF_CORE_READ(first, task);
		}
	} else if (contention->flags & CONTENTION_MUTEX) {
		wait->kind = WAIT_KERNEL_MUTEX;
		if (bpf_core_field_exists(struct mutex, owner))
			owner = BPF_CORE_READ((struct mutex *)lock, owner.counter);
	} else {
		/* On PREEMPT_RT a writer is found through its rt_mutex, so this is a wait for readers. */
		if (bpf_core_field_exists(struct rw_semaphore, owner) && !(contention->flags & CONTENTION_RT))
			owner = BPF_CORE_READ((struct rw_semaphore *)lock, owner.counter);
		wait->may_be_ownerless = owner <= OWNER_FLAGS || (owner & OWNED_BY_READERS);
		wait->kind = wait->may_be_ownerless ? WAIT_RWSEM_READERS : WAIT_RWSEM;
	}
	wait->holders[0] = BPF_CORE_READ((struct task_struct *)(owner & ~OWNER_FLAGS), pid);
}

static __always_inline void read_client_wait(u64 at, struct wait *wait)
{
	struct rtlock_wait told;

	if (bpf_probe_read_user(&told, sizeof(told), (void *)at))
		return;
	wait->kind = told.flags & RTLOCK_WAIT_WORK ? WAIT_WORK :
		     told.flags & RTLOCK_WAIT_ONCE ? WAIT_ONCE : WAIT_CLIENT;
	wait->may_be_ownerless = wait->kind == WAIT_ONCE;
	wait->address = told.lock;
	wait->hint = told.hint;
	wait->flags = told.flags;
	if (told.flags & RTLOCK_WAIT_FOLLOWS)
		wait->futex = 0;
	__builtin_memcpy(wait->holders, told.holders, sizeof(told.holders));
}

/* What glibc keeps behind a futex word. Programs' static initialisers have made the mutex permanent. */
union glibc_object {
	struct { u32 word, count, owner, users, kind; } mutex;	/* the shim keeps a queue high in `kind` */
	struct { u32 word, count; u64 owner; } stream;
	struct { u32 round, count, shared, left; } barrier;
};

#define MUTEX_ROBUST 0x10
#define MUTEX_INHERIT 0x20
#define MUTEX_SHARED 0x80
#define MUTEX_KINDS 0x400
#define MUTEX_STATE 0x7ffff	/* above: the ceiling */
#define MOST_USERS 4096		/* of a mutex; and the deepest recursion of a stream's lock */
#define BARRIER_SHARED 0x80

/* What the waiters of a lock with three states leave in its word, and those of Qt's. */
#define CONTENDED 2
#define CONTENDED_IN_QT 3

/* Other objects wait for any value, so all of this one must look right. */
static __always_inline bool read_mutex(u32 value, const union glibc_object *object, struct wait *wait)
{
	u32 kind = object->mutex.kind;

	if ((kind >= MUTEX_KINDS && !(kind & MUTEX_SHARED)) || (kind & MUTEX_INHERIT) ||
	    object->mutex.users >= MOST_USERS)
		return false;
	if (kind & MUTEX_ROBUST) {
		/* A parked thread of Rust's waits for all ones. */
		if (!(value & FUTEX_WAITERS) || (value & FUTEX_TID_MASK) >= MOST_THREAD_IDS)
			return false;
		wait->holders[0] = object->mutex.word & FUTEX_TID_MASK;
		return true;
	}
	if ((value & MUTEX_STATE) != CONTENDED || object->mutex.owner >= MOST_THREAD_IDS)
		return false;
	wait->holders[0] = object->mutex.users ? object->mutex.owner : 0;
	wait->hint = wait->holders[0] ? wait->futex + offsetof(union glibc_object, mutex.owner) : 0;
	/* A mutex names no owner for a few instructions. The daemon knows who has a shared one. */
	return wait->holders[0] || (kind & MUTEX_SHARED);
}

static __always_inline bool read_stream(const union glibc_object *object, struct wait *wait)
{
	u64 owner = object->stream.owner;
	u32 tid;

	if (!owner || owner % 64 || object->stream.count >= MOST_USERS ||
	    bpf_probe_read_user(&tid, sizeof(tid), (void *)(owner + PTHREAD_TID)) || tid - 1 >= MOST_THREAD_IDS)
		return false;
	wait->holders[0] = tid;
	return true;
}

/* A barrier for two or three threads waits for that number in its second round. */
static __always_inline bool is_barrier(u32 value, const union glibc_object *object, u64 address)
{
	u32 arrived;

	return object->barrier.count == value && !(object->barrier.shared & ~BARRIER_SHARED) &&
	       !bpf_probe_read_user(&arrived, sizeof(arrived), (void *)(address - sizeof(arrived))) &&
	       arrived - value <= value;
}

static __always_inline void read_futex_word(const struct futex_call *call, struct wait *wait)
{
	u32 value = call->value;
	union glibc_object object;

	if (!(value & FUTEX_WAITERS) && (value & MUTEX_STATE) != CONTENDED && value != CONTENDED_IN_QT)
		return;
	/* A word at the very end of a mapping has nothing behind it, and reads as zeros. */
	bpf_probe_read_user(&object, sizeof(object), (void *)wait->futex);
	/* glibc's condition variables, semaphores and joins name a clock even with no time-out. */
	wait->may_be_ownerless = (value == CONTENDED || value == CONTENDED_IN_QT) && !call->timeout &&
				 !(call->operation & FUTEX_REALTIME) && !is_barrier(value, &object, wait->futex);
	if (read_mutex(value, &object, wait))
		wait->kind = WAIT_MUTEX;
	else if (wait->may_be_ownerless)
		wait->kind = value == CONTENDED && read_stream(&object, wait) ? WAIT_STDIO : WAIT_OWNERLESS;
}

/* Fills in a zeroed `wait`, and returns its kind. Only the current process's memory can be read. */
static __always_inline enum wait_kind read_wait(struct task_struct *p, const struct contention *contention,
						struct wait *wait)
{
	struct futex_call call = futex_call_of(p);
	u32 operation = call.operation & FUTEX_OPERATION;

	locate_wait(p, contention, wait);
	if (wait->kernel_lock)
		read_kernel_lock(p, contention, wait);
	else if (!call.word || !(p->__state & STATE_INTERRUPTIBLE) || p->mm != bpf_get_current_task_btf()->mm)
		return WAIT_NONE;
	else if (operation == FUTEX_WAIT_BITSET && call.second_word >> RTLOCK_WAIT_TAG_SHIFT == RTLOCK_WAIT_TAG)
		read_client_wait(call.second_word & ((1ULL << RTLOCK_WAIT_TAG_SHIFT) - 1), wait);
	else if (operation == FUTEX_WAIT || operation == FUTEX_WAIT_BITSET)
		read_futex_word(&call, wait);
	return wait->kind;
}

/* Reads the first holder again, and returns whether it has changed. */
static __always_inline bool reread_holder(struct task_struct *p, const struct contention *contention,
					  struct wait *wait)
{
	u32 before = wait->holders[0];
	union glibc_object object;

	if (wait->kernel_lock) {
		if (wait->kind != WAIT_RWSEM_READERS)
			read_kernel_lock(p, contention, wait);
	} else if (wait->kind == WAIT_STDIO) {
		wait->holders[0] = 0;
		if (!bpf_probe_read_user(&object, sizeof(object.stream), (void *)wait->futex))
			read_stream(&object, wait);
	} else if (wait->hint && !bpf_probe_read_user(&object, sizeof(u32), (void *)wait->hint)) {
		wait->holders[0] = object.mutex.word;
	}
	if (wait->holders[0] != before)
		wait->holders[1] = 0;
	return wait->holders[0] != before;
}

extern struct task_struct *bpf_task_from_vpid(s32 vpid) __weak __ksym;

#define XARRAY_LEVELS 4		/* of 6 bits each, for ids of up to 22 bits */
#define XARRAY_NODE 2

/* What has the id `tid` in a pid namespace, or NULL. This needs no kfunc. */
static __always_inline struct pid *pid_in_namespace(struct pid_namespace *namespace, u32 tid)
{
	u64 entry = (u64)BPF_CORE_READ(namespace, idr.idr_rt.xa_head);
	u32 rest = tid;

	for (u32 level = 0; level < XARRAY_LEVELS && (entry & 3) == XARRAY_NODE; level++) {
		struct xa_node *node = (void *)(entry - XARRAY_NODE);
		u32 shift = BPF_CORE_READ(node, shift) & 31, slot = rest >> shift;

		if (slot >= 64 || bpf_probe_read_kernel(&entry, sizeof(entry), &node->slots[0] + slot))
			return NULL;
		rest -= slot << shift;
	}
	return entry & 3 ? NULL : (struct pid *)entry;
}

/* Linux 6.12 has no bpf_task_from_vpid(), so this looks the id up as that does. */
static __always_inline s32 find_in_namespace(struct pid *own, u32 tid)
{
	struct upid *id = &own->numbers[0] + own->level;
	struct pid *found = pid_in_namespace(BPF_CORE_READ(id, ns), tid);

	id = &found->numbers[0];
	return found ? BPF_CORE_READ(id, nr) : 0;
}

/* The task that the current one knows as `tid`, or NULL. The caller must release it. */
static __always_inline struct task_struct *task_called(u32 tid)
{
	struct pid *own = bpf_get_current_task_btf()->thread_pid;

	if (bpf_ksym_exists(bpf_task_from_vpid))
		return bpf_task_from_vpid(tid);
	return bpf_task_from_pid(own->level ? find_in_namespace(own, tid) : tid);
}
