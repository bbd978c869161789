/*
 * Two real-time threads that nobody names, each with a start routine of its own. Each does ten jobs, and
 * prints the CPU on which it has done the last.
 */
#include "rt.h"

static long origin;

static void work(const char *name)
{
	for (int job = 0; job < 10; job++) {
		sleep_until(origin + job * 10 * MS);
		compute(MS);
	}
	printf("%s on CPU %d\n", name, sched_getcpu());
}

void *steer(void *unused)
{
	work("steer");
	return unused;
}

void *plan(void *unused)
{
	work("plan");
	return unused;
}

int main(void)
{
	origin = now() + 500 * MS;
	join_all((pthread_t[]){ start(20, 0, plan, 0), start(30, 1, steer, 0) }, 2);
}
