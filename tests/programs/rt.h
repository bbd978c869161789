/* Clocks, threads and mutexes for small real-time programs. Any call that fails ends the program. */
#pragma once
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define US 1000L
#define MS 1000000L
#define ANY_CPU (-1)

#define CHECK(condition) \
	((condition) ? (void)0 : (fprintf(stderr, "line %d: not %s\n", __LINE__, #condition), exit(2)))

static inline long read_clock(clockid_t clock)
{
	struct timespec time;

	clock_gettime(clock, &time);
	return time.tv_sec * 1000 * MS + time.tv_nsec;
}

static inline long now(void)
{
	return read_clock(CLOCK_MONOTONIC);
}

static inline struct timespec as_timespec(long time)
{
	return (struct timespec){ time / (1000 * MS), time % (1000 * MS) };
}

static inline void sleep_until(long time)
{
	struct timespec at = as_timespec(time);

	while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &at, NULL))
		;
}

static inline void sleep_for(long length)
{
	sleep_until(now() + length);
}

/* Keeps the CPU until that much time has passed. */
static inline void spin_for(long length)
{
	for (long end = now() + length; now() < end;)
		;
}

/* An emulator that runs its CPUs in turns goes on with the next one here. */
static inline void relax(void)
{
#ifdef __x86_64__
	__builtin_ia32_pause();
#else
	__asm__ volatile("yield");
#endif
}

/* Uses that much CPU time. */
static inline void compute(long length)
{
	for (long end = read_clock(CLOCK_THREAD_CPUTIME_ID) + length; read_clock(CLOCK_THREAD_CPUTIME_ID) < end;) {
		for (volatile int i = 0; i < 2000; i++)
			;
		relax();
	}
}

/* A system call that no preloaded library sees. Its fourth argument is 0. */
static inline long call_past_libc(long call, long a, long b, long c)
{
#ifdef __x86_64__
	register long fourth __asm__("r10") = 0;
	long result = call;

	__asm__ volatile("syscall" : "+a"(result) : "D"(a), "S"(b), "d"(c), "r"(fourth) : "rcx", "r11", "memory");
#else
	register long number __asm__("x8") = call, result __asm__("x0") = a, second __asm__("x1") = b;
	register long third __asm__("x2") = c, fourth __asm__("x3") = 0;

	__asm__ volatile("svc 0" : "+r"(result) : "r"(number), "r"(second), "r"(third), "r"(fourth) : "memory");
#endif
	return result;
}

static inline long futex_past_libc(void *word, int operation, int value)
{
	return call_past_libc(SYS_futex, (long)word, operation, value);
}

static inline cpu_set_t cpus_of(int cpu)
{
	return (cpu_set_t){ { cpu == ANY_CPU ? -1UL : 1UL << cpu } };
}

/* Priority 0 is SCHED_OTHER, and any other SCHED_FIFO. */
static inline void become(int priority, int cpu)
{
	cpu_set_t cpus = cpus_of(cpu);

	CHECK(!pthread_setaffinity_np(pthread_self(), sizeof cpus, &cpus));
	CHECK(!pthread_setschedparam(pthread_self(), priority ? SCHED_FIFO : SCHED_OTHER,
				     &(struct sched_param){ priority }));
}

static inline pthread_t start(int priority, int cpu, void *(*routine)(void *), long argument)
{
	cpu_set_t cpus = cpus_of(cpu);
	pthread_attr_t attributes;
	pthread_t thread;

	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, 1 << 17);
	pthread_attr_setinheritsched(&attributes, PTHREAD_EXPLICIT_SCHED);
	pthread_attr_setschedpolicy(&attributes, priority ? SCHED_FIFO : SCHED_OTHER);
	pthread_attr_setschedparam(&attributes, &(struct sched_param){ priority });
	pthread_attr_setaffinity_np(&attributes, sizeof cpus, &cpus);
	CHECK(!pthread_create(&thread, &attributes, routine, (void *)argument));
	pthread_attr_destroy(&attributes);
	return thread;
}

static inline void join_all(pthread_t *threads, int count)
{
	while (count--)
		CHECK(!pthread_join(threads[count], NULL));
}

/* Zeros that a forked child shares. */
static inline void *shared_memory(size_t size)
{
	void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

	CHECK(memory != MAP_FAILED);
	return memory;
}

/* `kind` may contain the words inherit, shared, robust and recursive. */
static inline pthread_mutex_t *init_mutex(pthread_mutex_t *mutex, const char *kind)
{
	pthread_mutexattr_t attributes;

	pthread_mutexattr_init(&attributes);
	if (strstr(kind, "inherit"))
		pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
	if (strstr(kind, "shared"))
		pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
	if (strstr(kind, "robust"))
		pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
	if (strstr(kind, "recursive"))
		pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_RECURSIVE);
	CHECK(!pthread_mutex_init(mutex, &attributes));
	return mutex;
}

/* The pointer with a tag in its top byte, where the processor allows one. */
static inline void *with_tag(void *pointer)
{
#ifdef __aarch64__
	CHECK(!prctl(PR_SET_TAGGED_ADDR_CTRL, PR_TAGGED_ADDR_ENABLE, 0, 0, 0));
	pointer = (void *)((unsigned long)pointer | 0xabUL << 56);
#endif
	return pointer;
}

/* `kind` may also contain tagged. A shared mutex is introduced to the daemon at its first use, so that is done here. */
static inline pthread_mutex_t *new_mutex(const char *kind)
{
	void *memory = shared_memory(sizeof(pthread_mutex_t));
	pthread_mutex_t *mutex = init_mutex(strstr(kind, "tagged") ? with_tag(memory) : memory, kind);

	CHECK(!pthread_mutex_lock(mutex) && !pthread_mutex_unlock(mutex));
	return mutex;
}

static inline int compare_longs(const void *a, const void *b)
{
	return (*(long *)a > *(long *)b) - (*(long *)a < *(long *)b);
}

static inline long percentile(long *values, long count, int percent)
{
	qsort(values, count, sizeof *values, compare_longs);
	return values[(count - 1) * percent / 100];
}

static inline const char *yes_or_no(bool answer)
{
	return answer ? "yes" : "no";
}
