//! Keeps each holder that has waiters on a claim that lets it run.

use std::collections::BTreeMap;

use nix::time::{ClockId, clock_getres};
use rtlock_model::CpuSet;

use super::borrowers::{Borrowers, Failure};
use super::placement::{Claim, choose};
use super::probes::{Level, ORDINARY, Probes, Settings, Task, Thread};
use super::record::Refusal;
use super::summary::Obstacle;
use super::waits::{Demand, WaitId};

/// What the kernel has refused a holder, which is not tried again while it has waiters.
#[derive(Default)]
struct Refusals {
    cpus: Vec<u32>,
    real_time: bool,
}

/// What became of a demand.
pub enum Service {
    /// The holder runs, or is about to, on the claim of this wait.
    Lent(WaitId, Claim),
    /// It is back on its own CPUs.
    AtHome,
    /// It stays kept off, and perhaps keeps a loan.
    Hindered(Obstacle, Option<(WaitId, Claim)>),
}

pub struct Lending<'a> {
    probes: &'a Probes<'a>,
    pub borrowers: Borrowers<'a>,
    refusals: BTreeMap<Task, Refusals>,
    /// Read once in a round, and then kept up with our own decisions.
    levels: Option<Vec<Level>>,
    /// By CPU: the highest claim that waits for it, in this round and as BPF has it.
    wanted: BTreeMap<u32, Level>,
    thresholds: BTreeMap<u32, Level>,
    tick_micros: u64,
    /// Whether, in this round, a pinned holder has a waiter's priority on a CPU that is not the waiter's.
    pub is_unpinning: bool,
}

impl<'a> Lending<'a> {
    pub fn new(probes: &'a Probes<'a>, borrowers: Borrowers<'a>) -> nix::Result<Self> {
        let tick = std::time::Duration::from(clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?);
        Ok(Self {
            probes,
            borrowers,
            refusals: BTreeMap::new(),
            levels: None,
            wanted: BTreeMap::new(),
            thresholds: BTreeMap::new(),
            tick_micros: tick.as_micros() as u64,
            is_unpinning: false,
        })
    }

    /// Takes back the loans that are not demanded. That comes first, since their waiters are awake.
    pub fn begin_round(&mut self, demands: &[Demand]) {
        let is_demanded = |task: &Task| demands.iter().any(|it| it.holder.task == *task);
        for task in self.borrowers.tasks() {
            if !is_demanded(&task) {
                self.borrowers.take_back(task, false);
            }
        }
        self.refusals.retain(|task, _| is_demanded(task));
        (self.levels, self.is_unpinning) = (None, false);
    }

    /// Asks BPF to tell of the CPUs that holders wait for. Returns whether we wait for more than
    /// before, since such a CPU may have come free in the meantime.
    pub fn end_round(&mut self) -> bool {
        let wanted = std::mem::take(&mut self.wanted);
        for &cpu in self.thresholds.keys().chain(wanted.keys()) {
            let level = wanted.get(&cpu).copied().unwrap_or_default();
            self.probes.set_threshold(cpu, level);
        }
        let is_higher = |(cpu, level)| self.thresholds.get(cpu) < Some(level);
        let is_more = wanted.iter().any(is_higher);
        self.thresholds = wanted;
        is_more
    }

    /// The kernel adds up an ordinary thread's loans, and kills it when they reach `RLIMIT_RTTIME`.
    fn may_be_real_time(&self, holder: &Thread, own: &Settings) -> bool {
        let used = (holder.real_time_ticks + 2) * self.tick_micros;
        let coming = super::lender::PERIOD.as_micros() as u64;
        let is_refused = self
            .refusals
            .get(&holder.task)
            .is_some_and(|it| it.real_time);
        own.level() > ORDINARY || !is_refused && used + coming < holder.real_time_limit / 2
    }

    /// The demand's claims, less what the holder cannot use, and what took the most away.
    /// A pinned holder has them where it is, for it must run there before it can move.
    fn usable_claims(&self, demand: &Demand, holder: &Thread) -> (Vec<Claim>, Obstacle) {
        let may_be_real_time = self.may_be_real_time(holder, &self.borrowers.own(holder).0);
        let refused = self
            .refusals
            .get(&holder.task)
            .map_or(&[][..], |it| &it.cpus);
        let can_use =
            |cpu: &u32| !refused.contains(cpu) && (holder.cannot_move == 0 || *cpu == holder.cpu);
        let usable = |(_, claim): &(WaitId, Claim)| Claim {
            level: if may_be_real_time {
                claim.level
            } else {
                ORDINARY
            },
            cpus: match holder.is_pinned != 0 && claim.cpus.iter().any(|it| !refused.contains(&it))
            {
                true => CpuSet::single(holder.cpu),
                false => claim.cpus.iter().filter(can_use).collect(),
            },
        };
        let claims: Vec<_> = demand.claims.iter().map(usable).collect();
        let obstacle = match claims.iter().all(|it| it.cpus.is_empty()) {
            true if holder.cannot_move != 0 => Obstacle::Immovable,
            true => Obstacle::Cpuset,
            false if may_be_real_time => Obstacle::Busy,
            false => Obstacle::NotRealTime,
        };
        (claims, obstacle)
    }

    /// What a borrower would have at home. There it takes turns with equals, unless it is `SCHED_FIFO`.
    fn own_claim(&self, holder: &Thread) -> Option<Claim> {
        let loan = self
            .borrowers
            .get(holder.task)
            .filter(|_| holder.cannot_move == 0)?;
        let level = loan.own().level().max(holder.inherited.0);
        let refused = self
            .refusals
            .get(&holder.task)
            .map_or(&[][..], |it| &it.cpus);
        Some(Claim {
            level: level + Level::from(loan.own().class() != libc::SCHED_FIFO),
            cpus: loan
                .home
                .iter()
                .filter(|cpu| !refused.contains(cpu))
                .collect(),
        })
    }

    pub fn serve(&mut self, demand: &Demand) -> Service {
        let service = self.find_claim(demand);
        if let Service::Lent(id, lent) = service {
            let mut claims = demand.claims.iter();
            self.is_unpinning |= claims.any(|it| it.0 == id && !lent.cpus.is_subset(&it.1.cpus));
        }
        service
    }

    fn find_claim(&mut self, demand: &Demand) -> Service {
        let task = demand.holder.task;
        let is_borrower = self.borrowers.get(task).is_some();
        // Most of a long line of holders have no chance, and each round must spend little on them.
        let levels = self.levels.get_or_insert_with(|| self.probes.levels());
        let can_win = |(_, claim): &(WaitId, Claim)| claim.best_cpu(levels, 0).is_some();
        if !is_borrower && !demand.claims.iter().any(can_win) {
            demand
                .claims
                .iter()
                .for_each(|(_, claim)| self.wait_for(claim));
            return Service::Hindered(Obstacle::Busy, None);
        }
        let holder = match is_borrower {
            true => self.borrowers.refresh(task),
            false if demand.is_fresh => Some(demand.holder),
            false => self.probes.thread(task),
        };
        let Some(holder) = holder else {
            return Service::AtHome;
        };
        loop {
            let (mut claims, obstacle) = self.usable_claims(demand, &holder);
            let present = self.borrowers.get(task).and_then(|loan| loan.claim);
            let present = present.and_then(|it| {
                let at = claims.iter().position(|claim| claim.covers(&it))?;
                Some((demand.claims[at].0, it))
            });
            if present.is_none() {
                self.borrowers.take_back(task, false);
            }
            if !holder.is_kept_off() {
                return match present {
                    // The kernel's inheritance may have ended, and the priority must then be ours.
                    Some((id, claim)) if self.place(&holder, claim).is_ok() => {
                        Service::Lent(id, claim)
                    }
                    _ => Service::AtHome,
                };
            }
            let own = self.own_claim(&holder);
            let levels = self.levels.get_or_insert_with(|| self.probes.levels());
            let Some((at, cpu)) = choose(&claims, levels, holder.cpu) else {
                if let Some(cpu) = own.and_then(|it| it.best_cpu(levels, holder.cpu)) {
                    self.send_home(&holder, cpu);
                    return Service::AtHome;
                }
                claims.extend(own);
                claims.iter().for_each(|claim| self.wait_for(claim));
                return Service::Hindered(obstacle, present);
            };
            let claim = self.narrowed(&holder, claims[at], cpu);
            match self.place(&holder, claim) {
                Ok(()) => {
                    if let Some(levels) = &mut self.levels {
                        levels[cpu as usize] = claim.level;
                    }
                    return Service::Lent(demand.claims[at].0, claim);
                }
                Err(failure) => {
                    if let Some(obstacle) = self.learn(task, cpu, failure) {
                        self.borrowers.take_back(task, false);
                        return Service::Hindered(obstacle, None);
                    }
                }
            }
        }
    }

    /// Notes a refusal, so that another choice can be made. Returns the obstacle if there is none.
    fn learn(&mut self, task: Task, cpu: u32, failure: Failure) -> Option<Obstacle> {
        let refusals = self.refusals.entry(task).or_default();
        match failure {
            Failure::Taken => return Some(Obstacle::Taken),
            Failure::NoRoom => return Some(Obstacle::NoRoom),
            Failure::Refused(Refusal::Affinity(libc::EINVAL)) => refusals.cpus.push(cpu),
            Failure::Refused(Refusal::Class(libc::EPERM)) if !refusals.real_time => {
                refusals.real_time = true;
            }
            Failure::Refused(_) => return Some(Obstacle::Immovable),
        }
        None
    }

    /// The kernel moves a waiting thread only if its CPU leaves its affinity, so a borrower gets a
    /// single CPU. It keeps its affinity if it need not move and the claim covers all of that.
    fn narrowed(&self, holder: &Thread, claim: Claim, cpu: u32) -> Claim {
        let home = self.borrowers.own(holder).1;
        let has_moved = self
            .borrowers
            .get(holder.task)
            .is_some_and(|it| it.has_moved());
        let stays = cpu == holder.cpu && !has_moved && home.is_subset(&claim.cpus);
        Claim {
            cpus: if stays { home } else { CpuSet::single(cpu) },
            ..claim
        }
    }

    fn place(&mut self, holder: &Thread, claim: Claim) -> Result<(), Failure> {
        let (own, home) = self.borrowers.own(holder);
        let is_at_home = claim.cpus == home;
        let cpu = claim.cpus.iter().next().filter(|_| !is_at_home);
        let lend = |own: Settings| {
            let has_level =
                (own.level()..=own.level().max(holder.inherited.0)).contains(&claim.level);
            let settings = if has_level {
                own
            } else {
                own.at_level(claim.level)
            };
            cpu.map_or(settings, |cpu| settings.on_cpu(cpu))
        };
        let present = self.borrowers.get(holder.task).and_then(|it| it.claim);
        if present == Some(claim) && holder.settings.looks_like(&lend(own)) {
            return Ok(());
        }
        self.borrowers.lend(holder, claim, lend)
    }

    /// Ends a loan by way of `cpu`, for the kernel would pick any CPU of the thread's own.
    fn send_home(&mut self, holder: &Thread, cpu: u32) {
        let claim = Claim {
            level: ORDINARY,
            cpus: CpuSet::single(cpu),
        };
        let _ = self.borrowers.lend(holder, claim, |own| own.on_cpu(cpu));
        self.borrowers.take_back(holder.task, false);
    }

    fn wait_for(&mut self, claim: &Claim) {
        for cpu in claim.cpus.iter() {
            let wanted = self.wanted.entry(cpu).or_default();
            *wanted = claim.level.max(*wanted);
        }
    }
}
