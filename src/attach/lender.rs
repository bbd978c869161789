//! The lending thread. It runs above every other, and only when BPF calls or a loan is out.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rtlock_interface::{Policy, now};

use super::Options;
use super::borrowers::Borrowers;
use super::guesses::TURN;
use super::irq_work::IrqWork;
use super::lending::{Lending, Service};
use super::placement::Claim;
use super::probes::{EventKind, Probes, Scope};
use super::summary::Summary;
use super::target::Target;
use super::trace::{self, Journal};
use super::vetting::Vetting;
use super::waits::{Survey, Waits, Watch};
use crate::launch::service;
use crate::recovery::guardian::{Guardian, outrank_all};

/// BPF knows the lending thread of every `attach` by this name.
pub const NAME: &str = "rtlock-lend";

/// No tracepoint tells of a new priority or affinity. So while a holder has a loan or waits for
/// one, we look this often.
pub const PERIOD: Duration = Duration::from_millis(5);

/// A pinned holder runs ahead of others on its own CPU, so we look this soon whether it can move.
const UNPINNING: Duration = Duration::from_micros(50);

struct Lender<'a> {
    probes: &'a Probes<'a>,
    waits: Waits<'a>,
    lending: Lending<'a>,
    irq_work: IrqWork<'a>,
    /// Until when BPF leaves the waits for ownerless locks to us.
    guessing_until: Option<u64>,
    missed_events: u64,
    /// If there is a trace.
    journal: Option<Journal>,
}

/// Waits for at most `delay`, and looks every `poll` for what has come without a wake-up.
fn await_any(
    sources: &mut [PollFd],
    mut delay: Option<Duration>,
    poll: Option<Duration>,
) -> nix::Result<()> {
    loop {
        let time = delay.into_iter().chain(poll).min();
        if ppoll(sources, time.map(Into::into), None)? != 0 || time == delay {
            return Ok(());
        }
        delay = delay.zip(time).map(|(left, spent)| left - spent);
    }
}

impl Lender<'_> {
    /// Brings all loans up to date. Returns when to do so again, if BPF does not call before.
    fn round(&mut self) -> Option<Duration> {
        let (events, began) = (self.probes.take_events(), now());
        if self.guessing_until.take_if(|it| *it <= began).is_some() {
            self.probes.is_guessing().store(0, SeqCst);
        }
        let mut survey = self.waits.survey(&self.lending.borrowers, began);
        self.lending.begin_round(&survey.demands);
        self.lending.borrowers.disinherit_again();
        for event in &events {
            match event.kind {
                EventKind::ATTACH_BORN => {
                    self.lending.borrowers.disinherit(event.task, event.number)
                }
                EventKind::ATTACH_WAIT_ENDED => self.waits.end(event),
                _ => {}
            }
        }
        let missed_events = self.probes.counts().missed_events;
        if std::mem::replace(&mut self.missed_events, missed_events) != missed_events {
            self.lending.borrowers.disinherit_all();
        }
        let loans = self.serve(&mut survey);
        if let Some(journal) = &mut self.journal {
            journal.note(loans, began, now());
        }
        self.waits.end_others(&survey.watches);
        let wants_more = self.lending.end_round();
        if self.mark(&survey.watches) || wants_more {
            return Some(Duration::ZERO);
        }

        let now = now();
        if let Some(end) = self.waits.run_turns(&survey.guesses, now) {
            self.probes.is_guessing().store(1, SeqCst);
            self.guessing_until = Some(end);
        } else if self.probes.is_guessing().load(SeqCst) != 0 {
            self.guessing_until.get_or_insert(now + TURN);
        }
        let is_engaged = survey.is_hindered || self.lending.borrowers.are_any();
        let times = [self.guessing_until, survey.next_guess]
            .into_iter()
            .flatten();
        let delays = times.map(|at| Duration::from_nanos(at.saturating_sub(now)));
        let delays = delays.chain(is_engaged.then_some(PERIOD));
        let delays = delays.chain(self.lending.is_unpinning.then_some(UNPINNING));
        delays.chain(self.irq_work.raise()).min()
    }

    /// The holder with the most urgent waiter chooses first. Returns the loans for a trace, if any.
    fn serve(&mut self, survey: &mut Survey) -> BTreeMap<u32, trace::Loan> {
        let mut loans = BTreeMap::new();
        let demands = &mut survey.demands;
        demands
            .sort_by_cached_key(|it| Reverse(it.claims.iter().map(|(_, claim)| claim.level).max()));
        for demand in demands {
            let loan = match self.lending.serve(demand) {
                Service::Lent(id, claim) => Some((id, claim)),
                Service::AtHome => None,
                Service::Hindered(obstacle, loan) => {
                    for &(id, _) in &demand.claims {
                        self.waits.hinder(id, obstacle);
                    }
                    for &at in &demand.edges {
                        survey.watches[at].is_muted = true;
                    }
                    survey.is_hindered = true;
                    loan
                }
            };
            if let Some((id, lent)) = loan
                && let Some(wait) = self.waits.charge(id, &demand.holder, now())
                && self.journal.is_some()
            {
                let (own, cpus) = self.lending.borrowers.own(&demand.holder);
                let own = Claim {
                    level: own.level(),
                    cpus,
                };
                loans.insert(demand.holder.tid, trace::Loan::new(own, lent, wait));
            }
        }
        loans
    }

    /// Tells BPF which events we want. Returns whether one of those came before BPF knew.
    fn mark(&self, watches: &[Watch]) -> bool {
        for it in watches {
            self.probes
                .mark(it.number, &it.edge, it.is_followed, it.is_muted);
        }
        let mut marked = watches.iter().filter(|it| it.is_followed || it.is_muted);
        marked.any(|it| match self.probes.edge(it.number) {
            Some(edge) if edge.since == it.edge.since => edge.holder != it.edge.holder,
            _ => it.is_followed,
        })
    }

    fn take_all_back(&mut self) {
        self.lending.borrowers.take_all_back();
        if let Some(journal) = &mut self.journal {
            journal.note(BTreeMap::new(), now(), now());
        }
    }

    /// Lends until `control` is closed, or the target processes have ended if that `ends_by_itself`.
    fn serve_until_stopped(&mut self, control: &UnixStream, ends_by_itself: bool) -> Result<()> {
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let suspension = SignalFd::with_flags(&SigSet::from(Signal::SIGTSTP), flags)?;
        let mut is_released = ends_by_itself;
        loop {
            let delay = self.round();
            if is_released && self.probes.members() == 0 {
                return Ok(());
            }
            let vetting = self.waits.vetting.doorbell();
            let sources = [
                self.probes.doorbell(),
                vetting,
                suspension.as_fd(),
                control.as_fd(),
            ];
            let mut sources = sources.map(|it| PollFd::new(it, PollFlags::POLLIN));
            let poll = self
                .irq_work
                .poll
                .filter(|_| self.lending.borrowers.are_any());
            match await_any(&mut sources, delay, poll) {
                Err(nix::Error::EINTR) => continue,
                polled => polled?,
            };
            let [_, has_answers, is_suspended, is_told] = sources.map(|it| it.any() == Some(true));
            if has_answers {
                self.waits.vetting.collect(now());
            }
            // Ctrl-Z must not leave loans out.
            if is_suspended && suspension.read_signal()?.is_some() {
                self.take_all_back();
                raise(Signal::SIGSTOP)?;
            }
            if is_told {
                if nix::unistd::read(control, &mut [0])? == 0 {
                    return Ok(());
                }
                is_released = true;
            }
        }
    }
}

/// The whole life of the lending thread. It calls `ready` once it is at work. A byte from `control`
/// tells it that our program has ended, and the end of `control` that it must stop.
pub fn run(
    target: &Target,
    options: &Options,
    control: &UnixStream,
    ready: impl FnOnce(),
) -> Result<(Summary, Option<Journal>)> {
    let mut object = MaybeUninit::uninit();
    let cgroup = target.in_cgroup(".").transpose()?;
    let probes = Probes::load(&mut object, target.scope(), cgroup.as_ref(), options)
        .context("the kernel refuses our BPF programs: `attach` needs Linux 6.1 or later with CONFIG_BPF_EVENTS, and -v shows more")?;
    target.enrol(&probes)?;

    let locks = service::open("attach.lock")?;
    // A plain `dup` is not closed by `exec`, so the guardian inherits it.
    let records = nix::unistd::dup(probes.records())?;
    let mut guardian = Guardian::start(locks.try_clone()?)?;
    guardian.share_loans(records.as_raw_fd());
    drop(records);

    let irq_work = IrqWork::find(&probes, locks.try_clone()?);
    if irq_work.is_hidden() {
        eprintln!(
            "scx_rtlock: help will be late, for on PREEMPT_RT we must raise the irq_work threads, which this PID namespace hides: attach from the host"
        );
    }
    crate::sys::memory::lock_memory()?;
    outrank_all();
    anyhow::ensure!(
        Policy::real(0).is_ok_and(|it| it.is_real_time()),
        "cannot become a real-time thread: run this from a cgroup that has real-time bandwidth"
    );
    let max_loan = options.max_loan.as_nanos();
    let mut lender = Lender {
        probes: &probes,
        waits: Waits::new(&probes, max_loan, Vetting::start()?, Summary::new()?),
        lending: Lending::new(&probes, Borrowers::new(&probes, locks))?,
        irq_work,
        guessing_until: None,
        missed_events: 0,
        journal: options.trace.is_some().then(Journal::default),
    };
    lender.irq_work.raise();
    ready();
    let served = lender.serve_until_stopped(control, target.scope() == Scope::ATTACH_PROCESSES);
    lender.take_all_back();
    lender.irq_work.borrowers.take_all_back();
    let _ = Policy::default().set_real_class(0);

    lender.waits.end_others(&[]);
    let mut summary = lender.waits.summary;
    summary.counts = probes.counts();
    summary.warnings = [
        lender.lending.borrowers.warnings,
        lender.irq_work.borrowers.warnings,
    ]
    .concat();
    served.map(|()| (summary, lender.journal))
}
