/*
 * A hog keeps a lock's holder off CPU 1. Does an urgent waiter have to wait for the hog?
 * Usage: helped KIND SHAPE HOLDER-PRIORITY WAITER-CPU [N]
 *
 *   one       a single mutex
 *   chain     N threads, each of which holds a mutex and waits for the one before
 *   nested    the holder has N mutexes, and the last is wanted
 *   behind    N threads of the holder's priority wait for the mutex first
 *   readers   N readers hold a reader-writer lock
 *   process   the holder is another process
 *   foreign   the same, and the scheduler does not know it
 *   confined  the same, and its cpuset has only CPU 1
 *   bypass    the holder calls glibc directly, as a library loaded with RTLD_DEEPBIND does
 *   futex     a priority-inheritance futex, with no mutex around it
 */
#include "hog.h"
#include <dlfcn.h>
#include <linux/futex.h>
#include <sys/syscall.h>

enum { MOST = 40 };

static pthread_mutex_t *mutexes[MOST];
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static int (*take)(pthread_mutex_t *) = pthread_mutex_lock, (*give)(pthread_mutex_t *) = pthread_mutex_unlock;
static int count = 1;

static int take_futex(pthread_mutex_t *word)
{
	return syscall(SYS_futex, word, FUTEX_LOCK_PI_PRIVATE, 0, NULL);
}

static int give_futex(pthread_mutex_t *word)
{
	return syscall(SYS_futex, word, FUTEX_UNLOCK_PI_PRIVATE);
}

static void *hold(void *depth)
{
	for (long i = 0; i < (long)depth; i++)
		take(mutexes[i]);
	section();
	for (long i = (long)depth; i--;)
		give(mutexes[i]);
	return NULL;
}

static void *hold_and_wait(void *index)
{
	take(mutexes[(long)index]);
	take(mutexes[(long)index - 1]);
	give(mutexes[(long)index - 1]);
	give(mutexes[(long)index]);
	return NULL;
}

static void *read_table(void *unused)
{
	pthread_rwlock_rdlock(&table);
	section();
	pthread_rwlock_unlock(&table);
	return unused;
}

/* _Fork() runs no handler, so the shim does not announce the child. */
static void hold_in_foreign_process(int priority, bool is_confined)
{
	cpu_set_t cpus = cpus_of(1);
	char command[256];
	pid_t child = _Fork();

	if (!child) {
		sleep_until(origin - 20 * MS);
		CHECK(!sched_setaffinity(0, sizeof cpus, &cpus));
		hold((void *)1);
		sleep_for(10 * MS);
		_exit(sched_getaffinity(0, sizeof cpus, &cpus) || CPU_COUNT(&cpus) != 1);
	}
	snprintf(command, sizeof command, "cd /sys/fs/cgroup && echo +cpuset >cgroup.subtree_control && mkdir -p confined && "
		 "echo 1 >confined/cpuset.cpus && echo %d >confined/cgroup.procs", child);
	CHECK(!priority && !(is_confined && system(command)) && now() < origin - 20 * MS);
}

int main(int argc, char **argv)
{
	const char *shape = argv[2];
	int priority = atoi(argv[3]), started = 0, wanted = 0;
	bool reads = !strcmp(shape, "readers"), is_foreign = !strcmp(shape, "foreign") || !strcmp(shape, "confined");
	pthread_t threads[MOST + 1];

	count = argc > 5 ? atoi(argv[5]) : 1;
	for (int i = 0; i < count; i++)
		mutexes[i] = new_mutex(argv[1]);
	if (!strcmp(shape, "futex"))
		take = take_futex, give = give_futex;
	if (!strcmp(shape, "bypass")) {
		void *glibc = dlopen("libc.so.6", RTLD_NOW);

		take = dlsym(glibc, "pthread_mutex_lock");
		give = dlsym(glibc, "pthread_mutex_unlock");
	}
	origin = now() + (is_foreign ? 400 : 100 + 10 * count) * MS;
	if (is_foreign)
		hold_in_foreign_process(priority, !strcmp(shape, "confined"));
	become(80, atoi(argv[4]));

	if (!strcmp(shape, "process")) {
		if (!fork())
			_exit((become(priority, 1), hold((void *)1), 0));
	} else if (!strcmp(shape, "nested")) {
		threads[started++] = start(priority, 1, hold, count);
		wanted = count - 1;
	} else if (!is_foreign) {
		for (; started < count; started++) {
			bool is_link = started && !strcmp(shape, "chain");

			threads[started] = start(priority, 1, reads ? read_table : is_link ? hold_and_wait : hold, is_link ? started : 1);
			wanted = is_link ? started : 0;
			sleep_for(5 * MS);
		}
	}
	threads[started++] = start(50, 1, hog, 0);

	sleep_until(origin + 3 * MS);
	if (strcmp(shape, "futex"))
		reads ? pthread_rwlock_wrlock(&table) : pthread_mutex_lock(mutexes[wanted]);
	else
		take(mutexes[wanted]);
	is_served = true;
	printf("waited for the hog: %s\n", yes_or_no(hog_gave_up));
	/* Only a holder that is boosted can have finished before the waiter came. */
	CHECK(now() > origin + 3 * MS + 50 * US || getenv("IS_BOOSTED"));
	if (strcmp(shape, "futex"))
		reads ? pthread_rwlock_unlock(&table) : pthread_mutex_unlock(mutexes[wanted]);
	else
		give(mutexes[wanted]);
	join_all(threads, started);
	for (int status; wait(&status) > 0;)
		CHECK(!status);
}
