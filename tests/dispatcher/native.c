/*
 * The scheduler's dispatcher as an ordinary program. It reads these lines:
 *
 *   cluster ID CPU-MASK
 *   thread ID HOME RANK
 *   wake ID | sleep ID
 *   entitle ID IS-AWAY [CLUSTER RANK]...
 *   switch				each CPU follows its link, and the links are printed
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "machine.h"

static void interleave(void)
{
}

/* Returns how many there are. */
static int read_numbers(u64 *numbers)
{
	int count = 0;

	for (char *word; (word = strtok(NULL, " \n"));)
		numbers[count++] = strtoull(word, NULL, 10);
	return count;
}

int main(void)
{
	char line[256];

	boot();
	while (fgets(line, sizeof line, stdin)) {
		char *command = strtok(line, " \n");
		struct rtlock_claim claims[CLAIMS_PER_ENTITLEMENT];
		u64 numbers[2 + 2 * CLAIMS_PER_ENTITLEMENT] = {};
		int count = read_numbers(numbers);
		u32 id = numbers[0];

		if (!strcmp(command, "cluster")) {
			set_cluster(id, numbers[1]);
		} else if (!strcmp(command, "thread")) {
			add_thread(id, numbers[1], numbers[2]);
		} else if (!strcmp(command, "wake")) {
			change_thread(id, CHANGE_WAKE);
		} else if (!strcmp(command, "sleep")) {
			change_thread(id, CHANGE_SLEEP);
		} else if (!strcmp(command, "entitle")) {
			for (int i = 1; i < count / 2; i++)
				claims[i - 1] = (struct rtlock_claim){ .cluster = numbers[2 * i], .rank = numbers[2 * i + 1] };
			give_entitlement(id, numbers[1], claims, count / 2 - 1);
		} else {
			follow_links();
			for (int cpu = 0; cpu < CPUS; cpu++)
				printf("%u%c", cpus[cpu].linked, cpu + 1 < CPUS ? ' ' : '\n');
		}
	}
}
