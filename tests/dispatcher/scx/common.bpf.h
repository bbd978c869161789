/*
 * In place of scx's header: what the dispatcher uses of BPF, for an ordinary program. Other CPUs
 * may run wherever that calls interleave().
 */
#pragma once

#include <assert.h>
#include <stdbool.h>
#include <stddef.h>

static void interleave(void);

static int running_cpu;

#define SEC(name)
#define __uint(name, value) int name
#define __type(name, type) type *name
#undef __always_inline
#define __always_inline inline
#define __noinline __attribute__((unused))
#define can_loop (interleave(), true)
#define barrier()
#define barrier_var(variable) (void)(variable)
#define READ_ONCE(variable) (interleave(), (variable))
#define WRITE_ONCE(variable, value) (interleave(), (variable) = (value))
#define BPF_CORE_READ_BITFIELD(task, field) ((task)->field)

struct bpf_spin_lock {
	bool is_held;
	unsigned uses;
};

/* The only map that is looked up is that of the locks. */
static struct bpf_spin_lock spin_locks[64];

#define bpf_map_lookup_elem(map, key) (void *)&spin_locks[*(key)]

static inline void bpf_spin_lock(struct bpf_spin_lock *lock)
{
	do
		interleave();
	while (lock->is_held);
	lock->is_held = true;
	lock->uses++;
}

static inline void bpf_spin_unlock(struct bpf_spin_lock *lock)
{
	lock->is_held = false;
	interleave();
}

#define bpf_get_smp_processor_id() running_cpu
#define bpf_ktime_get_ns() 0
#define bpf_ringbuf_output(ring, data, size, flags) ((void)(data), 0)
#define bpf_ringbuf_query(ring, what) 0
#define scx_bpf_kick_cpu(cpu, flags) (void)(cpu)

enum { SCX_TASK_QUEUED = 1 };

struct task_struct {
	struct {
		unsigned flags;
	} scx;
	bool on_cpu;
};
