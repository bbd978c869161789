/* SPDX-License-Identifier: GPL-2.0-only */
/* Whose real-time threads lend. A holder may belong to any process. */
#pragma once

#include "attach/tasks.bpf.h"

enum attach_scope {
	ATTACH_PROCESSES,	/* those that are enrolled, and their descendants */
	ATTACH_CHILDREN,	/* our own descendants */
	ATTACH_CGROUP,
	ATTACH_MACHINE,
};

const volatile enum attach_scope scope = ATTACH_MACHINE;

/* The target processes, by their ids. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1 << 15);
	__type(key, u32);
	__type(value, u32);
} members SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_CGROUP_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u32);
} target_cgroup SEC(".maps");

static __always_inline bool is_member(u32 pid)
{
	return bpf_map_lookup_elem(&members, &pid);
}

static __always_inline bool is_current_a_target(void)
{
	struct task_struct *p = bpf_get_current_task_btf();

	if (p->tgid == our_process || (p->flags & PF_KTHREAD))
		return false;
	if (scope == ATTACH_CGROUP)
		return bpf_current_task_under_cgroup(&target_cgroup, 0) == 1;
	return scope == ATTACH_MACHINE || is_member(our_depth ? visible_pid(bpf_get_current_task()) : p->tgid);
}

#define EEXIST 17

static __always_inline void add_member(u32 pid)
{
	long error = bpf_map_update_elem(&members, &pid, &pid, BPF_NOEXIST);

	if (!error)
		__sync_fetch_and_add(&tables.members, 1);
	else if ((int)error != -EEXIST)
		__sync_fetch_and_add(&tables.missed_processes, 1);
}

/* Takes the process of `task` out once its last thread exits, and returns whether that is so. */
static __always_inline bool remove_if_ended(u64 task)
{
	u32 pid;

	if (READ(task, signal, live.counter))
		return false;
	pid = visible_pid(task);
	if (!bpf_map_delete_elem(&members, &pid) && __sync_fetch_and_add(&tables.members, -1) == 1)
		call_lender();
	return true;
}

static __always_inline void inherit_membership(u64 parent, u64 child)
{
	/* Our main thread starts the program, and the lending thread the guardian. */
	bool is_ours = scope == ATTACH_CHILDREN && NUMBER(parent, pid) == our_process;

	if (NUMBER(child, tgid) != NUMBER(parent, tgid) && (is_ours || is_member(visible_pid(parent))))
		add_member(visible_pid(child));
}
