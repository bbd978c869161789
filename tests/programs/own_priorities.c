/*
 * A real-time thread changes its own priority again and again, while another CPU keeps waking the
 * daemon, which then takes those changes in. Prints how often the thread kept seeing an older one.
 */
#include "rt.h"

enum { ROUNDS = 1000 };

static atomic_bool is_done;

static void *call_daemon(void *unused)
{
	cpu_set_t cpus = cpus_of(1);

	while (!is_done)
		CHECK(!sched_setaffinity(0, sizeof cpus, &cpus));
	return unused;
}

static bool has_priority(int priority)
{
	struct sched_param parameters;

	CHECK(!sched_getparam(0, &parameters));
	return parameters.sched_priority == priority;
}

int main(void)
{
	pthread_t caller;
	int lost = 0;

	become(50, 0);
	caller = start(10, 1, call_daemon, 0);
	for (int round = 0; round < ROUNDS; round++) {
		int priority = 20 + round % 20;

		CHECK(!sched_setparam(0, &(struct sched_param){ priority }));
		for (int look = 0; look < round % 7; look++)
			lost += !has_priority(priority);
	}
	is_done = true;
	join_all(&caller, 1);
	printf("%d were lost\n", lost);
}
