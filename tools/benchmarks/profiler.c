/*
 * A plugin for QEMU that counts the guest's instructions by address, while a sample runs on any CPU.
 * After each program it appends lines `ADDRESS COUNT` and then `samples COUNT` to the file `log=PATH`.
 * Debian ships no header for this interface, so what we use of it is declared here.
 */
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "marks.h"

typedef void on_execution(unsigned cpu, void *data);

void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t plugin, void (*)(uint64_t plugin, void *block));
void qemu_plugin_register_vcpu_tb_exec_cb(void *block, on_execution *, int flags, void *data);
void qemu_plugin_register_vcpu_insn_exec_cb(void *instruction, on_execution *, int flags, void *data);
size_t qemu_plugin_tb_n_insns(const void *block);
uint64_t qemu_plugin_tb_vaddr(const void *block);
void *qemu_plugin_tb_get_insn(const void *block, size_t index);
size_t qemu_plugin_insn_data(const void *instruction, void *into, size_t room);

int qemu_plugin_version = 4;

struct block {
	uint64_t address, length, runs;
	struct block *next;	/* of those that have run */
};

static struct block *have_run;
static bool is_sampling;
static long samples;
static FILE *output;

static void count_block(unsigned cpu, void *data)
{
	struct block *block = data;

	if (is_sampling && !block->runs++)
		block->next = have_run, have_run = block;
}

static void follow_mark(unsigned cpu, void *data)
{
	uintptr_t mark = (uintptr_t)data;

	samples += mark == SAMPLE_BEGINS && !is_sampling;
	is_sampling = mark == SAMPLE_BEGINS;
	if (mark != PROGRAM_ENDS)
		return;
	for (; have_run; have_run->runs = 0, have_run = have_run->next)
		fprintf(output, "%016" PRIx64 " %" PRIu64 "\n", have_run->address, have_run->length * have_run->runs);
	fprintf(output, "samples %ld\n", samples);
	fflush(output);
	samples = 0;
}

static void translate(uint64_t plugin, void *code)
{
	struct block *block = malloc(sizeof *block);

	*block = (struct block){ qemu_plugin_tb_vaddr(code), qemu_plugin_tb_n_insns(code) };
	qemu_plugin_register_vcpu_tb_exec_cb(code, count_block, 0, block);
	for (size_t i = 0; i < block->length; i++) {
		void *instruction = qemu_plugin_tb_get_insn(code, i);
		uint64_t bytes = 0;

		qemu_plugin_insn_data(instruction, &bytes, sizeof bytes);
		if (is_mark(bytes))
			qemu_plugin_register_vcpu_insn_exec_cb(instruction, follow_mark, 0, (void *)(bytes >> 24));
	}
}

int qemu_plugin_install(uint64_t plugin, const void *machine, int argc, char **argv)
{
	output = argc == 1 && !strncmp(argv[0], "log=", 4) ? fopen(argv[0] + 4, "w") : NULL;
	qemu_plugin_register_vcpu_tb_trans_cb(plugin, translate);
	return !output;
}
