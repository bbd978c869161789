/* Rounds of a measurement, each of which one thread begins and any thread ends. */
#pragma once

#include "marks.h"
#include "rt.h"

enum { ROUNDS = 41 };

static long origin, began, samples[ROUNDS];

static inline long await_round(int round, long offset)
{
	sleep_until(origin + round * 10 * MS + offset);
	return origin + round * 10 * MS + offset;
}

static inline void begin_sample(void)
{
	began = now();
	mark(SAMPLE_BEGINS);
}

static inline void end_sample(int round)
{
	mark(SAMPLE_ENDS);
	samples[round] = now() - began;
}

static inline void print_figure(long nanoseconds)
{
	mark(PROGRAM_ENDS);
	printf("%ld\n", nanoseconds);
}
