//! Loads `attach.bpf.c`, asks it about threads, and reads its wait-for graph.

use std::cell::RefCell;
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::{Context, Result};
use libbpf_rs::libbpf_sys::BPF_F_TEST_RUN_ON_CPU;
use libbpf_rs::skel::{OpenSkel, Skel, SkelBuilder};
use libbpf_rs::{
    Map, MapCore, MapFlags, OpenObject, PrintLevel, ProgramInput, ProgramMut, RingBuffer,
    RingBufferBuilder,
};

use super::Options;
use crate::sys::{procfs, text_of};

#[allow(missing_docs, clippy::undocumented_unsafe_blocks, reason = "generated")]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/attach_skel.rs"));
}

pub use skeleton::types::{
    attach_edge as Edge, attach_event as Event, attach_event_kind as EventKind,
    attach_loan as Record, attach_scope as Scope, attach_settings as Settings,
    attach_state as State, attach_thread as Thread, wait_kind as WaitKind,
};
use skeleton::types::{attach_level, attach_tables};

/// A thread, by its address in the kernel.
pub type Task = u64;

/// Orders all that a CPU can run: nothing, an ordinary thread, each real-time priority, a deadline.
pub type Level = u32;

pub const ORDINARY: Level = attach_level::ATTACH_ORDINARY.0;
pub const DEADLINE: Level = attach_level::ATTACH_DEADLINE.0;

/// A struct that crosses to BPF as bytes.
///
/// # Safety
/// It must consist of integers, with no padding.
pub unsafe trait Plain: Copy {
    fn as_bytes(&self) -> &[u8] {
        // SAFETY: with no padding, every byte is initialised.
        unsafe { std::slice::from_raw_parts((&raw const *self).cast(), size_of::<Self>()) }
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        // SAFETY: there are enough bytes, and any bytes are valid integers.
        let read = || unsafe { bytes.as_ptr().cast::<Self>().read_unaligned() };
        (bytes.len() == size_of::<Self>()).then(read)
    }
}

// SAFETY: `attach/shared.h` puts their 32-bit fields in pairs between 64-bit ones.
unsafe impl Plain for Record {}
// SAFETY: as above.
unsafe impl Plain for Event {}

impl Thread {
    pub fn is_kept_off(&self) -> bool {
        self.state == State::ATTACH_KEPT_OFF
    }

    pub fn is_asleep(&self) -> bool {
        self.state == State::ATTACH_ASLEEP
    }

    /// As messages name it.
    pub fn title(&self) -> String {
        crate::sys::procfs::title(&text_of(&self.name), self.tid)
    }
}

/// What BPF has counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub waits: u64,
    pub missed_waits: u64,
    pub missed_processes: u64,
    pub missed_events: u64,
}

/// A word of the tables, as an atomic.
macro_rules! shared {
    ($atomic:ident, $probes:ident . $($place:tt)+) => {
        // SAFETY: the word is aligned and mapped while the skeleton lives, and we never refer to it
        // other than through an atomic or a volatile read.
        unsafe { $atomic::from_ptr(&raw mut (*$probes.tables).$($place)+) }
    };
}

/// A copy of a part of the tables.
macro_rules! copy {
    ($probes:ident . $($place:tt)+) => {
        // SAFETY: the tables are mapped while the skeleton lives, and all their bytes are valid integers.
        unsafe { (&raw const (*$probes.tables).$($place)+).read_volatile() }
    };
}

/// The attached programs. Only the thread that loaded them may use them.
pub struct Probes<'a> {
    ring: RingBuffer<'static>,
    heard: Rc<RefCell<Vec<Event>>>,
    tables: *mut attach_tables,
    skel: skeleton::AttachSkel<'a>,
    cpu_count: usize,
}

fn run(program: &ProgramMut, argument: u64) -> u32 {
    let input = ProgramInput {
        context_in: Some(&mut argument.to_ne_bytes()),
        ..Default::default()
    };
    // This fails only if the kernel cannot allocate the eight bytes, which it tries until it can.
    program.test_run(input).map_or(0, |it| it.return_value)
}

impl<'a> Probes<'a> {
    pub fn load(
        object: &'a mut MaybeUninit<OpenObject>,
        scope: Scope,
        cgroup: Option<&File>,
        options: &Options,
    ) -> Result<Self> {
        let print: libbpf_rs::PrintCallback = |_, text| eprint!("{text}");
        libbpf_rs::set_print(options.verbose.then_some((PrintLevel::Warn, print)));
        let cpu_count = libbpf_rs::num_possible_cpus()?;
        let mut open = skeleton::AttachSkelBuilder::default().open(object)?;
        let constants = open.maps.rodata_data.as_deref_mut();
        let constants = constants.context("no constants")?;
        constants.cpu_count = cpu_count as u32;
        constants.scope = scope;
        constants.can_cast = scx_utils::compat::ksym_exists("bpf_rdonly_cast")?;
        constants.may_guess = options.may_guess;
        let mut skel = open.load()?;
        if let Some(cgroup) = cgroup {
            let (key, descriptor) = (0u32.to_ne_bytes(), cgroup.as_raw_fd().to_ne_bytes());
            let target = &skel.maps.target_cgroup;
            target.update(&key, &descriptor, MapFlags::ANY)?;
        }

        let heard = Rc::new(RefCell::new(Vec::new()));
        let sink = Rc::clone(&heard);
        let mut ring = RingBufferBuilder::new();
        ring.add(&skel.maps.events, move |bytes| {
            sink.borrow_mut().extend(Event::from_bytes(bytes));
            0
        })?;
        let ring = ring.build()?;

        skel.progs.introduce.test_run(ProgramInput::default())?;
        skel.attach()?;
        for cpu in 0..cpu_count as u32 {
            // An offline CPU refuses, and switches tasks when it comes back.
            let _ = skel.progs.note_current.test_run(ProgramInput {
                cpu,
                flags: BPF_F_TEST_RUN_ON_CPU,
                ..Default::default()
            });
        }
        let memory = skel.maps.bss_data.as_deref_mut().context("no tables")?;
        Ok(Self {
            ring,
            heard,
            tables: &raw mut memory.tables,
            skel,
            cpu_count,
        })
    }

    /// Readable when there are events.
    pub fn doorbell(&self) -> BorrowedFd<'_> {
        self.skel.maps.events.as_fd()
    }

    /// What has happened since the last call. Whatever calls for a decision afterwards is a new event.
    pub fn take_events(&self) -> Vec<Event> {
        let _ = self.ring.consume();
        shared!(AtomicU32, self.is_called).store(0, SeqCst);
        self.heard.take()
    }

    /// The borrowers' records, by thread id.
    pub fn records(&self) -> &Map<'_> {
        &self.skel.maps.loans
    }

    /// The thread as it is now, unless it has ended.
    pub fn thread(&self, task: Task) -> Option<Thread> {
        run(&self.skel.progs.describe, Some(task).filter(|&it| it != 0)?);
        Some(copy!(self.thread)).filter(|it| it.kernel_tid != 0 && it.task == task)
    }

    pub fn find(&self, tid: i32) -> Option<Thread> {
        run(&self.skel.progs.find_thread, tid as u64);
        self.thread(copy!(self.task))
    }

    /// Going round the process of `task`, the next thread that is kept off its CPU. `task` comes last.
    pub fn next_kept_off(&self, task: Task) -> Option<Thread> {
        run(&self.skel.progs.find_kept_off, task);
        self.thread(copy!(self.task))
    }

    /// What each CPU runs, or would run without us.
    pub fn levels(&self) -> Vec<Level> {
        run(&self.skel.progs.read_levels, 0);
        let level = |cpu: usize| copy!(self.levels[cpu]).into();
        (0..self.cpu_count).map(level).collect()
    }

    /// Asks for an event when `cpu` switches to something below `level`.
    pub fn set_threshold(&self, cpu: u32, level: Level) {
        shared!(AtomicU32, self.cpus[cpu as usize].threshold).store(level, SeqCst);
    }

    /// The edge of that number, if it is in use.
    pub fn edge(&self, number: usize) -> Option<Edge> {
        let waiter = || shared!(AtomicU64, self.edges[number].waiter).load(SeqCst);
        // 1 is an edge that is being filled in.
        let before = Some(waiter()).filter(|&it| it > 1)?;
        let edge = copy!(self.edges[number]);
        std::sync::atomic::fence(SeqCst);
        (edge.waiter == before && waiter() == before).then_some(edge)
    }

    /// All edges, with their numbers and the states of their holders.
    pub fn edges(&self) -> Vec<(usize, Edge, State)> {
        let highest = shared!(AtomicU64, self.occupancy).load(SeqCst) as u32;
        let numbered = |number| Some((number, self.edge(number)?));
        let edges: Vec<_> = (0..=highest as usize).filter_map(numbered).collect();
        if !edges.is_empty() {
            run(&self.skel.progs.read_states, 0);
        }
        let with_state =
            |(number, edge): (usize, _)| (number, edge, State(copy!(self.states[number]).into()));
        edges.into_iter().map(with_state).collect()
    }

    /// Says which events we want of an edge. The marks mean nothing to a later edge of that number.
    pub fn mark(&self, number: usize, edge: &Edge, is_followed: bool, is_muted: bool) {
        let mark = |is_set| if is_set { edge.since } else { 0 };
        shared!(AtomicU64, self.edges[number].followed).store(mark(is_followed), SeqCst);
        shared!(AtomicU64, self.edges[number].muted).store(mark(is_muted), SeqCst);
    }

    /// While this is set, waits for locks that name no owner cause no events.
    pub fn is_guessing(&self) -> &AtomicU32 {
        shared!(AtomicU32, self.is_guessing)
    }

    /// Makes a process a target, and returns whether it is alive.
    pub fn enrol(&self, pid: i32) -> bool {
        // The first thread may have ended before the others.
        let mut threads = procfs::threads_of(pid).filter_map(|tid| self.find(tid));
        threads.any(|it| run(&self.skel.progs.enrol, it.task) != 0)
    }

    /// How many target processes are alive.
    pub fn members(&self) -> u64 {
        copy!(self.members)
    }

    pub fn counts(&self) -> Counts {
        Counts {
            waits: copy!(self.waits),
            missed_waits: copy!(self.missed_waits),
            missed_processes: copy!(self.missed_processes),
            missed_events: copy!(self.missed_events),
        }
    }
}
