/*
 * Runs one job on each of several threads, and prints who ran where, in what order.
 *
 * Usage: jobs NAME,POLICY,LEVEL,CPUS,RELEASE,STEPS...
 *   POLICY   fifo, rr or other; LEVEL is the priority, or for `other` the nice value
 *   CPUS     a bit mask
 *   RELEASE  in milliseconds
 *   STEPS    joined by `+`: a number computes for so many milliseconds, `<a` locks a, `>a` unlocks,
 *            `?a` before a number waits that long for a and must not get it,
 *            `z` before a number sleeps that long, `*` computes until another job is done, and
 *            `@` before the path of a named pipe sleeps until that is open for writing
 *
 * A line "CPU NAME MILLISECONDS" is one stretch in which no other of these threads used that CPU.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

enum { CPUS = 8, THREADS = 16, STRETCHES = 4096 };

struct job {
	char name[16], policy[8], steps[128];
	int level, cpus, release;
	pthread_t thread;
};

static struct stretch {
	struct job *job;
	int cpu;
	double used;
} stretches[STRETCHES];

static atomic_int count, finished;
static struct stretch *_Atomic latest[CPUS];
static pthread_mutex_t locks[26];
static pthread_barrier_t assembled;
static double origin;

static double ms(clockid_t clock)
{
	struct timespec t;
	clock_gettime(clock, &t);
	return t.tv_sec * 1e3 + t.tv_nsec / 1e6;
}

static struct timespec to_timespec(double milliseconds)
{
	time_t seconds = milliseconds / 1e3;

	return (struct timespec){ seconds, (milliseconds - seconds * 1e3) * 1e6 };
}

static void wait_in_vain(pthread_mutex_t *lock, double length)
{
	struct timespec until = to_timespec(ms(CLOCK_REALTIME) + length);

	if (!pthread_mutex_timedlock(lock, &until))
		exit(3);
}

/* The caller can be preempted at any point of this, and go on where `cpu` is no longer its own. */
static struct stretch *present_stretch(struct job *job)
{
	for (;;) {
		int cpu = sched_getcpu() % CPUS;
		struct stretch *last = latest[cpu], *next;

		if (last && last->job == job)
			return last;
		if (sched_getcpu() % CPUS != cpu)
			continue;
		next = &stretches[count++ % STRETCHES];
		*next = (struct stretch){ job, cpu, 0 };
		if (atomic_compare_exchange_strong(&latest[cpu], &last, next))
			return next;
		next->job = NULL;
	}
}

static void compute(struct job *job, double length)
{
	double now = ms(CLOCK_THREAD_CPUTIME_ID), end = now + length;

	while (now < end) {
		struct stretch *stretch = present_stretch(job);
		double before = now;

		now = ms(CLOCK_THREAD_CPUTIME_ID);
		stretch->used += now - before;
	}
}

static void *play(void *argument)
{
	struct job *job = argument;
	int policy = !strcmp(job->policy, "fifo") ? SCHED_FIFO : SCHED_RR;
	cpu_set_t cpus = { { job->cpus } };
	char *rest = job->steps, *step;

	pthread_setname_np(pthread_self(), job->name);
	if (pthread_setaffinity_np(pthread_self(), sizeof cpus, &cpus) ||
	    (!strcmp(job->policy, "other") ?
		     setpriority(PRIO_PROCESS, 0, job->level) :
		     pthread_setschedparam(pthread_self(), policy, &(struct sched_param){ job->level })))
		exit(2);
	if (pthread_barrier_wait(&assembled))
		origin = ms(CLOCK_MONOTONIC) + 200;
	pthread_barrier_wait(&assembled);

	struct timespec release = to_timespec(origin + job->release);
	clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &release, NULL);
	while ((step = strsep(&rest, "+"))) {
		if (*step == '<')
			pthread_mutex_lock(&locks[step[1] - 'a']);
		else if (*step == '?')
			wait_in_vain(&locks[step[1] - 'a'], atof(step + 2));
		else if (*step == 'z')
			usleep(atof(step + 1) * 1e3);
		else if (*step == '>')
			pthread_mutex_unlock(&locks[step[1] - 'a']);
		else if (*step == '@')
			close(open(step + 1, O_RDONLY));
		else if (*step == '*')
			while (!finished)
				compute(job, 1);
		else
			compute(job, atof(step));
	}
	finished++;
	/* Ending takes CPU time, which would be in the others' way. */
	pthread_barrier_wait(&assembled);
	return NULL;
}

int main(int argc, char **argv)
{
	static struct job jobs[THREADS];

	pthread_barrier_init(&assembled, NULL, argc - 1);
	for (int i = 1; i < argc; i++) {
		struct job *job = &jobs[i % THREADS];

		if (sscanf(argv[i], "%15[^,],%7[^,],%d,%i,%d,%127s", job->name, job->policy, &job->level,
			   &job->cpus, &job->release, job->steps) != 6)
			return 2;
		pthread_create(&job->thread, NULL, play, job);
	}
	for (int i = 1; i < argc; i++)
		pthread_join(jobs[i].thread, NULL);
	for (int i = 0; i < count && i < STRETCHES; i++)
		if (stretches[i].job)
			printf("%d %s %.1f\n", stretches[i].cpu, stretches[i].job->name, stretches[i].used);
	return 0;
}
