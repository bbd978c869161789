/*
 * A real-time thread creates others. Usage: births CASE
 *
 *   policies  what a new thread has, and when it first runs
 *   changes   it is given something else at once, by itself or by its creator
 *   refusals  what it cannot have
 *   programs  what a process has that it starts, or becomes, at once
 *   many      more threads than there are slots and numbers, one by one and in crowds
 *   crowd     the daemon meets many at once; is an urgent thread late for that?
 */
#include "rt.h"
#include <sys/resource.h>

static char order[8];
static atomic_int steps, wrong;
static atomic_bool is_over;
static sem_t released;

static void *describe(void *name)
{
	struct sched_param parameters;
	cpu_set_t cpus;

	sched_getparam(0, &parameters);
	sched_getaffinity(0, sizeof cpus, &cpus);
	printf("%s: policy %d, priority %d, CPUs %lx, on CPU %d\n", (char *)name, sched_getscheduler(0),
	       parameters.sched_priority, cpus.__bits[0], sched_getcpu());
	fflush(stdout);
	return NULL;
}

static void *note_turn(void *letter)
{
	order[steps++] = (long)letter;
	return NULL;
}

static pthread_t inherit(void *(*routine)(void *), void *argument)
{
	pthread_t thread;

	CHECK(!pthread_create(&thread, NULL, routine, argument));
	return thread;
}

static void *descend(void *unused)
{
	pthread_setschedprio(pthread_self(), 30);
	pthread_join(inherit(describe, "a grandchild"), NULL);
	return unused;
}

static void policies(void)
{
	pthread_t threads[4];

	/* The second time the scheduler knows the CPUs already. */
	for (int round = 0; round < 2; round++) {
		pthread_join(inherit(describe, "inherited"), NULL);
		pthread_join(start(60, 1, describe, (long)"higher, elsewhere"), NULL);
		pthread_join(start(0, 1, describe, (long)"ordinary"), NULL);
		pthread_join(inherit(descend, NULL), NULL);
	}
	threads[0] = start(40, 0, note_turn, 'e');
	threads[1] = start(45, 0, note_turn, 'd');
	threads[2] = inherit(note_turn, (void *)'c');
	threads[3] = start(60, 0, note_turn, 'a');
	note_turn((void *)'b');
	join_all(threads, 4);
	printf("order: %s\n", order);
}

static void *change_self(void *priority)
{
	become((long)priority, priority ? 1 : 0);
	describe("changed by itself");
	return note_turn((void *)'s');
}

static void *describe_in_turn(void *letter)
{
	describe("changed by its creator");
	/* An ordinary thread may begin while its creator calls the daemon. */
	compute(5 * MS);
	return note_turn(letter);
}

static void changes(void)
{
	cpu_set_t other = cpus_of(1);
	pthread_t threads[3];

	pthread_join(start(60, 0, change_self, 60), NULL);
	threads[0] = start(40, 0, describe_in_turn, 'm');
	CHECK(!pthread_setaffinity_np(threads[0], sizeof other, &other));
	pthread_join(threads[0], NULL);

	threads[0] = start(10, 0, note_turn, 'l');
	pthread_join(start(60, 0, change_self, 0), NULL);
	pthread_join(threads[0], NULL);

	threads[0] = start(40, 0, describe_in_turn, 'o');
	threads[1] = start(30, 0, note_turn, 'n');
	threads[2] = start(20, 0, note_turn, 'r');
	CHECK(!pthread_setschedparam(threads[0], SCHED_OTHER, &(struct sched_param){}));
	CHECK(!pthread_setschedprio(threads[2], 35));
	join_all(threads, 3);
	printf("order: %s\n", order);
}

static void try(int policy, int priority, int cpu)
{
	cpu_set_t cpus = cpus_of(cpu);
	pthread_attr_t attributes;
	pthread_t thread;
	int error;

	pthread_attr_init(&attributes);
	pthread_attr_setinheritsched(&attributes, PTHREAD_EXPLICIT_SCHED);
	pthread_attr_setschedpolicy(&attributes, policy);
	pthread_attr_setschedparam(&attributes, &(struct sched_param){ priority });
	pthread_attr_setaffinity_np(&attributes, sizeof cpus, &cpus);
	error = pthread_create(&thread, &attributes, describe, "created");
	error ? printf("policy %d, priority %d, CPU %d: %s\n", policy, priority, cpu, strerror(error)) : pthread_join(thread, NULL);
}

static void refusals(void)
{
	try(SCHED_FIFO, 60, 63);
	try(SCHED_RR, 60, 0);
	CHECK(!setrlimit(RLIMIT_RTPRIO, &(struct rlimit){ 55, 55 }) && !setuid(1000));
	try(SCHED_FIFO, 55, 0);
	try(SCHED_FIFO, 56, 0);
	CHECK(!setrlimit(RLIMIT_RTPRIO, &(struct rlimit){}));
	try(SCHED_FIFO, 50, 0);
	try(SCHED_FIFO, 51, 0);
}

static void *become_program(void *name)
{
	execle("/proc/self/exe", "births", name, NULL, (char *[]){ NULL });
	exit(2);
}

static void *start_program(void *name)
{
	if (!fork())
		become_program(name);
	wait(NULL);
	return NULL;
}

static void *verify(void *waits)
{
	struct sched_param parameters;

	wrong += sched_getparam(0, &parameters) || parameters.sched_priority != 60 || sched_getcpu() != 0;
	steps++;
	if (waits)
		sem_wait(&released);
	return NULL;
}

/* Each outranks us on our CPU, and so has run by the time that we go on. */
static void create_at_a_time(int count)
{
	pthread_t threads[count];

	for (int i = 0, before = steps; i < count; i++) {
		threads[i] = start(60, 0, verify, count > 1);
		wrong += steps != ++before;
	}
	for (int i = 0; count > 1 && i < count; i++)
		sem_post(&released);
	join_all(threads, count);
}

static void *tick(void *late)
{
	for (long due = now() + 5 * MS; !is_over; due += 300 * US) {
		sleep_until(due);
		*(long *)late += now() > due + MS;
	}
	return NULL;
}

static void *linger(void *unused)
{
	pause();
	return unused;
}

static void crowd(void)
{
	long late[2] = {};
	pthread_t tickers[] = { start(90, 0, tick, (long)&late[0]), start(90, 1, tick, (long)&late[1]) };

	if (!fork()) {
		for (int i = 0; i < 400; i++) {
			start(10, 0, linger, 0);
			sleep_for(200 * US);
		}
		sleep_for(600 * MS);
		_exit(0);
	}
	sleep_for(500 * MS);
	is_over = true;
	join_all(tickers, 2);
	wait(NULL);
	printf("ticks later than 1 ms <= %ld\n", late[0] + late[1]);
}

int main(int argc, char **argv)
{
	if (strchr(argv[1], ' '))
		return !!describe(argv[1]);
	sem_init(&released, 0, 0);
	become(50, 0);
	if (!strcmp(argv[1], "policies")) {
		policies();
	} else if (!strcmp(argv[1], "changes")) {
		changes();
	} else if (!strcmp(argv[1], "refusals")) {
		refusals();
	} else if (!strcmp(argv[1], "programs")) {
		pthread_join(start(61, 0, start_program, (long)"a child"), NULL);
		pthread_join(start(62, 0, become_program, (long)"another program"), NULL);
	} else if (!strcmp(argv[1], "many")) {
		for (int i = 0; i < 4200; i++)
			create_at_a_time(1);
		create_at_a_time(1100);
		sleep_for(600 * MS);
		create_at_a_time(1100);
		printf("threads that did not run as asked: %d\n", wrong);
	} else {
		crowd();
	}
}
