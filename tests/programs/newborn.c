/*
 * A real-time thread changes its priority, creates another, and at once ends the daemon. Prints the real
 * policy, priority and CPUs that both then get. Usage: newborn DAEMON SIGNAL
 */
#include "rt.h"

static sem_t may_speak;

/* The shim answers for the calls of the C library. */
static void show_real_policy(const char *name)
{
	char command[256];

	snprintf(command, sizeof command, "cd /proc/%d/task/%d; while [ $(cut -d ' ' -f 41 stat) = 7 ]; do sleep 0.01; done; "
		 "echo %s: $(cut -d ' ' -f 41 stat) $(cut -d ' ' -f 40 stat) $(sed -n 's/^Cpus_allowed:.//p' status)",
		 getpid(), gettid(), name);
	CHECK(!system(command));
}

static void *speak(void *name)
{
	sem_wait(&may_speak);
	if (name)
		show_real_policy(name);
	return NULL;
}

int main(int argc, char **argv)
{
	pthread_t thread;

	unsetenv("LD_PRELOAD");
	become(50, 0);
	sem_init(&may_speak, 0, 1);
	pthread_join(start(60, 1, speak, 0), NULL);
	pthread_setschedprio(pthread_self(), 45);
	thread = start(60, 1, speak, (long)"new thread");
	kill(atoi(argv[1]), atoi(argv[2]));
	sleep_for(500 * MS);
	show_real_policy("creator");
	sem_post(&may_speak);
	pthread_join(thread, NULL);
}
