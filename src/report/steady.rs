//! Finds the part of a trace in which the program does its regular work.

use std::collections::HashMap;

use rtlock_model::{Duration, Instant, ThreadId};

use super::fact::{Cast, Fact, Observer, Span, entry};
use super::names::rounded;

/// A thread's start looks like a job, and so may this many more sleeps as it starts, or as it ends.
const STRAY_SLEEPS: usize = 8;

/// Start-up, and likewise shutdown, is at most one in so many parts of the real-time threads' time.
const PARTS: u64 = 3;

/// With fewer releases than this, a thread's first and last cannot be told from the others.
const FEWEST_RELEASES: usize = 4;

fn is_near(gap: Duration, period: Duration) -> bool {
    gap * 10 >= period * 9 && gap * 10 <= period * 11
}

/// The typical gap, if two thirds of them are within a tenth of it.
fn regular_gap(gaps: &[Duration]) -> Option<Duration> {
    let mut gaps = gaps.to_vec();
    gaps.sort_unstable();
    let (all, median) = (gaps.len(), *gaps.get(gaps.len() / 2)?);
    gaps.retain(|&gap| is_near(gap, median));
    let mean = gaps.iter().copied().sum::<Duration>().as_nanos() / gaps.len() as u64;
    (gaps.len() * 3 >= all * 2).then(|| rounded(Duration::from_nanos(mean)))
}

/// The same without the sleeps of a thread's start and end. Those of its end fit in one period.
fn settled_gap(gaps: &[Duration]) -> Option<Duration> {
    let cuts = || 0..=STRAY_SLEEPS;
    let mut cuts = cuts().flat_map(|end| cuts().map(move |start| (start, end)));
    cuts.find_map(|(start, end)| {
        let (steady, last) = gaps.split_at(gaps.len().checked_sub(end)?);
        let steady = steady.get(start..).filter(|it| it.len() >= 3)?;
        regular_gap(steady).filter(|&period| last.iter().copied().sum::<Duration>() < period)
    })
}

fn gaps(releases: &[Instant]) -> Vec<Duration> {
    releases.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

/// When one thread's jobs began.
#[derive(Default)]
struct Thread {
    declared: bool,
    releases: Vec<Instant>,
    is_real_time: bool,
}

/// How one thread is measured.
#[derive(Clone, Copy, Default)]
pub struct Regime {
    /// Without the thread's own start and end.
    pub span: Span,
    /// If its releases are regular.
    pub period: Option<Duration>,
    pub is_real_time: bool,
}

impl Thread {
    /// Whether its only gap between jobs is from the program's start-up or shutdown, and so no period.
    fn is_stray(&self, steady: Span) -> bool {
        let is_few = !self.declared && self.releases.len() < FEWEST_RELEASES;
        let last = self.releases.last_chunk();
        is_few && last.is_some_and(|&[from, to]| to < steady.from || from > steady.to)
    }

    /// Its regular jobs among those in `window`, if it has enough to tell.
    fn regular(&self, window: Span) -> Option<(Span, Option<Duration>)> {
        let releases = &self.releases[self.releases.partition_point(|&at| at < window.from)..];
        let releases = &releases[..releases.partition_point(|&at| at <= window.to)];
        let gaps = gaps(releases);
        let later = &gaps[usize::from(!self.declared && gaps.len() > 1)..];
        let period = regular_gap(later).or_else(|| settled_gap(later).filter(|_| !self.declared));
        let (first, last) = match period {
            _ if releases.len() < FEWEST_RELEASES => return period.map(|_| (window, period)),
            // A declared job is all regular work.
            _ if self.declared => {
                return Some((
                    Span {
                        from: releases[0],
                        ..window
                    },
                    period,
                ));
            }
            Some(period) => {
                let is_regular = |gap: &Duration| is_near(*gap, period);
                let first = gaps
                    .iter()
                    .skip(1)
                    .position(is_regular)
                    .map_or(1, |it| it + 1);
                (
                    first,
                    gaps.iter()
                        .rposition(is_regular)
                        .map_or(gaps.len(), |it| it + 1),
                )
            }
            None => (1, gaps.len()),
        };
        Some((
            Span {
                from: releases[first],
                to: releases[last],
            },
            period,
        ))
    }
}

/// The releases of the program's threads.
#[derive(Default)]
pub struct Releases(Vec<Thread>);

impl Releases {
    /// From when the last real-time thread has settled until the first one stops.
    pub fn steady_part(&self, whole: Span) -> Span {
        let real_time = self
            .0
            .iter()
            .filter(|it| it.is_real_time && it.releases.len() >= FEWEST_RELEASES);
        let parts: Vec<_> = real_time.filter_map(|it| it.regular(whole)).collect();
        let spans = || parts.iter().map(|(span, _)| *span);
        let (Some(first), Some(last)) = (
            spans().map(|it| it.from).min(),
            spans().map(|it| it.to).max(),
        ) else {
            return whole;
        };
        // A sporadic thread's first job says nothing of the program's start, nor its last of the end.
        let periodic = || {
            parts
                .iter()
                .filter(|(_, period)| period.is_some())
                .map(|(span, _)| *span)
        };
        let margin = Duration::from_nanos((last - first).as_nanos() / PARTS);
        Span {
            from: periodic()
                .map(|it| it.from)
                .filter(|&it| it - first <= margin)
                .max()
                .unwrap_or(first),
            to: periodic()
                .map(|it| it.to)
                .filter(|&it| last - it <= margin)
                .min()
                .unwrap_or(last),
        }
    }

    /// For each thread. A periodic one is judged by all of its regular jobs in `window`, and any
    /// other by what it does in the `steady` part.
    pub fn regimes(&self, window: Span, steady: Span) -> HashMap<ThreadId, Regime> {
        let regime = |thread: &Thread| {
            let regular = thread
                .regular(window)
                .filter(|_| thread.is_real_time && !thread.is_stray(steady));
            let (span, period) = match regular {
                Some((span, period @ Some(_))) => (span, period),
                Some((span, None)) => (span.within(steady).unwrap_or(span), None),
                None => (steady, None),
            };
            Regime {
                span,
                period,
                is_real_time: thread.is_real_time,
            }
        };
        (0..).map(ThreadId).zip(self.0.iter().map(regime)).collect()
    }
}

impl Observer for Releases {
    fn learn(&mut self, fact: &Fact, cast: &Cast) {
        match *fact {
            Fact::Released {
                thread,
                at,
                declared,
            } if cast.is_programs(thread) => {
                let is_real_time = cast.is_watched(thread);
                let thread = entry(&mut self.0, thread.index());
                thread.is_real_time |= is_real_time;
                if declared && !std::mem::replace(&mut thread.declared, true) {
                    thread.releases.clear();
                }
                thread.releases.push(at);
            }
            // Inside a section an ordinary thread may have a lock's ceiling.
            Fact::Ran { thread, lock, .. } if cast.is_programs(thread) => {
                entry(&mut self.0, thread.index()).is_real_time |=
                    lock.is_none() && cast.is_watched(thread);
            }
            _ => {}
        }
    }
}
