//! The BPF scheduler: loading it, giving it orders, and hearing from it.

use std::cell::RefCell;
use std::mem::{MaybeUninit, offset_of};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result};
use bytemuck::{Pod, Zeroable, bytes_of};
use libbpf_rs::libbpf_sys::bpf_object_open_opts;
use libbpf_rs::{
    Link, MapCore, MapFlags, MapHandle, OpenObject, PrintLevel, ProgramInput, ProgramMut,
    RingBuffer, RingBufferBuilder,
};
use rtlock_interface::Policy;
use rtlock_interface::sys::*;
use rtlock_model::{CpuSet, Rank, ThreadId};
use scx_utils::{ScxExitKind, Topology, UserExitInfo, compat};
use scx_utils::{scx_ops_attach, scx_ops_load, scx_ops_open, uei_exited, uei_read};

use crate::recovery::detacher::Detacher;
use crate::recovery::guardian::SavedPolicies;
use crate::recovery::unannounced;
use crate::sys::{procfs, text_of};

#[allow(missing_docs, clippy::undocumented_unsafe_blocks, reason = "generated")]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/scheduler_skel.rs"));
}

/// What is fixed for as long as the scheduler is attached.
#[derive(Clone, Default)]
pub struct Settings {
    pub reserve_percent: u32,
    /// CPUs that ordinary tasks use only if they are allowed no other.
    pub isolated: CpuSet,
    /// Whether to lend through locks that name no owner.
    pub may_guess: bool,
    pub exit_dump_len: u32,
    pub verbose: bool,
}

/// Who a task is, by the kernel's word.
pub struct Identity {
    pub tid: i32,
    pub pid: i32,
    /// The id by which it knows itself.
    pub own_tid: u32,
    pub is_exiting: bool,
    pub name: String,
    /// Its id outside all pid namespaces, which we may be in one of.
    kernels_tid: i32,
}

/// A thread's budget in the present period, in nanoseconds.
#[derive(Default)]
pub struct Account {
    /// 0 is unlimited.
    pub budget: u64,
    pub spent: u64,
    pub renews_at: u64,
}

/// What a thread is doing.
#[derive(Default)]
pub struct Activity {
    pub is_ready: bool,
    /// How many it has run for, modulo 2^32.
    pub ticks: u32,
}

/// The scheduler, attached until this is dropped or the kernel ejects it.
pub struct Scheduler<'a> {
    link: Option<Link>,
    ring: RingBuffer<'static>,
    heard: Rc<RefCell<Vec<rtlock_event>>>,
    tables: *mut rtlock_tables,
    skel: skeleton::SchedulerSkel<'a>,
    /// The CPUs that were online. The kernel detaches us when that changes.
    pub online: CpuSet,
}

/// How the scheduler left the kernel.
pub struct Exit {
    pub info: UserExitInfo,
    /// One of the kernel's watchdogs found something starved.
    pub stalled: bool,
    /// A real-time thread, not ours, that kept a CPU until then.
    pub hog: Option<i32>,
}

/// Gives each last-level cache a fair queue, and then each isolated CPU.
fn lay_out_queues(rodata: &mut skeleton::types::rodata, isolated: &CpuSet) -> Result<CpuSet> {
    let topology =
        Topology::new().context("cannot read the CPU topology (/sys must be mounted)")?;
    let mut caches: Vec<_> = topology.all_cpus.values().map(|cpu| cpu.llc_id).collect();
    caches.sort_unstable();
    caches.dedup();
    rodata.nr_cpus = *scx_utils::NR_CPU_IDS as u32;
    rodata.nr_cpu_words = rodata.nr_cpus.div_ceil(64);
    rodata.nr_shared_queues = caches.len() as u32;
    rodata.nr_fair_queues = rodata.nr_shared_queues;
    for cpu in topology.all_cpus.values() {
        rodata.fair_queue_of[cpu.id] = if isolated.contains(cpu.id as u32) {
            rodata.nr_fair_queues += 1;
            rodata.nr_fair_queues - 1
        } else {
            caches.partition_point(|&cache| cache < cpu.llc_id) as u32
        };
    }
    Ok(topology.all_cpus.keys().map(|&cpu| cpu as u32).collect())
}

impl<'a> Scheduler<'a> {
    /// Loads and attaches it. `own_threads` are the daemon's, with their roles.
    pub fn attach(
        object: &'a mut MaybeUninit<OpenObject>,
        settings: &Settings,
        own_threads: &[(i32, u32)],
    ) -> Result<Self> {
        let builder = skeleton::SchedulerSkelBuilder::default();
        let level = if settings.verbose {
            PrintLevel::Debug
        } else {
            PrintLevel::Warn
        };
        libbpf_rs::set_print(Some((level, |_, text| log::debug!("{}", text.trim_end()))));
        let has_preemptible_rcu = compat::ksym_exists("__rcu_read_lock")?;
        // These are all that scx's headers ask of the kernel's configuration, which an image may lack.
        let kconfig = match has_preemptible_rcu {
            true => {
                c"CONFIG_PREEMPT_RCU=y\nCONFIG_CC_VERSION_TEXT=\"\"\nCONFIG_LOCALVERSION=\"\"\n"
            }
            false => {
                c"CONFIG_PREEMPT_RCU=n\nCONFIG_CC_VERSION_TEXT=\"\"\nCONFIG_LOCALVERSION=\"\"\n"
            }
        };
        let options = Some(bpf_object_open_opts {
            sz: size_of::<bpf_object_open_opts>() as _,
            kconfig: kconfig.as_ptr(),
            ..Default::default()
        });
        let mut skel = scx_ops_open!(builder, object, rtlock_ops, options)?;
        // scx's headers probe the kernel through ftrace, but use the result only without preemptible
        // RCU. Removing the probe waits for a worker on every CPU, which a thread that has its real
        // policy back can starve.
        if has_preemptible_rcu {
            skel.progs.scx_lib_init_probe.set_autoload(false);
        }
        let ops = skel.struct_ops.rtlock_ops_mut();
        ops.exit_dump_len = settings.exit_dump_len;
        // Else newer kernels put a task that cannot migrate back on its CPU, whoever is due there.
        ops.flags |= *compat::SCX_OPS_ENQ_MIGRATION_DISABLED;
        let rodata = skel
            .maps
            .rodata_data
            .as_deref_mut()
            .context("no constants")?;
        rodata.rank_of_priority_zero = Rank::fixed(0).to_bits();
        rodata.tick_length = rtlock_interface::tick_length();
        rodata.may_guess = settings.may_guess;
        rodata.reserve_percent = settings.reserve_percent;
        let online = lay_out_queues(rodata, &settings.isolated)?;
        let mut skel = scx_ops_load!(skel, rtlock_ops, uei).context("the kernel refuses the scheduler (run `scx_rtlock doctor`; with -v the verifier says why)")?;

        let heard = Rc::new(RefCell::new(Vec::new()));
        let sink = Rc::clone(&heard);
        let mut ring = RingBufferBuilder::new();
        ring.add(&skel.maps.events, move |bytes| {
            sink.borrow_mut().push(bytemuck::pod_read_unaligned(bytes));
            0
        })?;
        let ring = ring.build()?;
        let memory = skel.maps.bss_data.as_deref_mut().context("no tables")?;
        let mut scheduler = Self {
            link: None,
            ring,
            heard,
            tables: (&raw mut memory.tables).cast(),
            skel,
            online,
        };
        for &(tid, role) in own_threads {
            let (handle, tasks) = (procfs::thread_handle(tid)?, &scheduler.skel.maps.tasks);
            let mut task = u64::from(role).to_ne_bytes().to_vec();
            task.resize(tasks.value_size() as usize, 0);
            tasks.update(&handle.as_raw_fd().to_ne_bytes(), &task, MapFlags::ANY)?;
        }
        let skel = &mut scheduler.skel;
        let link = Some(scx_ops_attach!(skel, rtlock_ops).context(
            "cannot attach the scheduler (run `scx_rtlock doctor`, and look at the kernel's log)",
        )?);
        scheduler.link = link;
        scheduler.order(order(RTLOCK_ORDER_RESUME, 0));
        Ok(scheduler)
    }

    /// The memory that we share with it. Fields that are not atomic are for [`Self::set_claim`].
    pub fn tables(&self) -> &rtlock_tables {
        // SAFETY: the mapping lives as long as `skel`. We read only atomics through this.
        unsafe { &*self.tables }
    }

    /// The id of the map that has those, and their offset in it.
    pub fn place_of_tables(&self) -> Result<(u32, usize)> {
        let id = self.skel.maps.bss.info()?.info.id;
        Ok((id, offset_of!(skeleton::types::bss, tables)))
    }

    /// The id and the policy of a thread that was born with that, until we have met it.
    pub fn born_with(&self, thread: ThreadId) -> Option<(i32, Policy)> {
        unannounced::born_with(self.tables(), self.job(thread))
    }

    /// Has it bring up these notices again within its period for late ones.
    pub fn put_off(&self, thread: ThreadId, notices: u32) {
        let tables = self.tables();
        self.job(thread).late_notices.fetch_or(notices, SeqCst);
        tables.late[thread.index() / 64].fetch_or(1 << (thread.0 % 64), SeqCst);
        tables.has_late.store(1, SeqCst);
    }

    /// What it knows of a thread's job.
    pub fn job(&self, thread: ThreadId) -> &rtlock_job {
        &self.tables().jobs[thread.index()]
    }

    /// The process and name of a real-time thread outside the scheduler that has delayed one of
    /// ours since the last call.
    pub fn take_outsider(&self) -> Option<(i32, String)> {
        let tables = self.tables();
        let pid = Some(tables.outsider.swap(0, SeqCst) as i32).filter(|&pid| pid != 0)?;
        let name = tables.outsider_name.each_ref().map(|it| it.load(SeqCst));
        Some((pid, text_of(bytes_of(&name))))
    }

    /// Fills in a claim that the scheduler does not have at present.
    pub fn set_claim(&mut self, number: u32, claim: rtlock_interface::sys::rtlock_claim) {
        // SAFETY: the index is checked, and BPF touches only the claims that it was handed.
        unsafe { (&raw mut (*self.tables).claims[number as usize]).write_volatile(claim) }
    }

    /// Who the task `tid` is, if it is still there. Unlike a look into `/proc`, this never sleeps.
    pub fn identify(&self, tid: i32) -> Option<Identity> {
        let handle = procfs::thread_handle(tid).ok()?;
        let key = handle.as_raw_fd().to_ne_bytes();
        let stored = self.skel.maps.tasks.lookup(&key, MapFlags::ANY).ok()??;
        let task = stored.get(offset_of!(rtlock_task, pid)..)?.first_chunk()?;
        let mut found = rtlock_identity {
            task: i32::from_ne_bytes(*task),
            ..rtlock_identity::zeroed()
        };
        (run(&self.skel.progs.identify, &mut found) != 0).then(|| Identity {
            tid,
            pid: found.process,
            own_tid: found.own_tid,
            is_exiting: found.is_exiting != 0,
            name: text_of(bytes_of(&found.name)),
            kernels_tid: found.task,
        })
    }

    /// Empty if the task is gone.
    pub fn name_of(&self, tid: i32) -> String {
        self.identify(tid).map(|it| it.name).unwrap_or_default()
    }

    /// A task as messages name it.
    pub fn describe(&self, tid: i32) -> String {
        procfs::title(&self.name_of(tid), tid)
    }

    /// The number of a task. A new one is below `limit`, and stays for life.
    pub fn bind(&self, task: &Identity, limit: u32) -> Option<u32> {
        let number = self.order(rtlock_order {
            pid: task.kernels_tid,
            ..order(RTLOCK_ORDER_BIND, limit)
        });
        (number != 0).then_some(number)
    }

    /// Lets the process lend to, and borrow from, the others that have the shared lock `number`.
    pub fn share_lock(&self, pid: i32, address: u64, number: u32) {
        for key in [
            mapping(pid, address, false),
            mapping(pid, number.into(), true),
        ] {
            let locks = &self.skel.maps.shared_locks;
            let _ = locks.update(&key, &number.to_ne_bytes(), MapFlags::ANY);
        }
    }

    /// Undoes that for one address. `number` is given if it was the process's last for the lock.
    pub fn unshare_lock(&self, pid: i32, address: u64, number: Option<u32>) {
        let last = number.map(|number| mapping(pid, number.into(), true));
        for key in last.into_iter().chain([mapping(pid, address, false)]) {
            let _ = self.skel.maps.shared_locks.delete(&key);
        }
    }

    /// The map that holds each CPU's `rtlock_counts`.
    pub fn counts(&self) -> Result<MapHandle> {
        Ok(MapHandle::try_from(&self.skel.maps.bss_counts)?)
    }

    /// Says whether a process is under the shim, so that we hear of its threads' policies.
    pub fn set_member(&self, pid: i32, is_member: bool) {
        let (processes, key) = (&self.skel.maps.processes, pid.to_ne_bytes());
        let _ = match is_member {
            true => processes.update(&key, &[1], MapFlags::ANY),
            false => processes.delete(&key),
        };
    }

    /// Returns once the order is in force, with the number that `RTLOCK_ORDER_BIND` gives.
    pub fn order(&self, mut order: rtlock_order) -> u32 {
        run(&self.skel.progs.take_order, &mut order)
    }

    fn memory(&self) -> &skeleton::types::bss {
        let memory = self.skel.maps.bss_data.as_deref();
        memory.expect("attaching has checked this")
    }

    /// A thread's budget, as of the last time that it was charged.
    pub fn account(&self, thread: u32) -> Account {
        let it = &self.memory().threads[thread as usize];
        Account {
            budget: read(&it.budget),
            spent: read(&it.spent),
            renews_at: read(&it.replenish_at),
        }
    }

    pub fn activity(&self, thread: u32) -> Activity {
        let it = &self.memory().threads[thread as usize];
        Activity {
            is_ready: read(&it.ready) != 0,
            ticks: read(&it.ticks),
        }
    }

    /// The lock that a thread sleeps for in the wait-for graph, and its first holder if that is sure.
    pub fn edge(&self, thread: u32) -> Option<(rtlock_lock_key, u32)> {
        let memory = self.memory();
        let lock = read(&memory.threads[thread as usize].lock) as usize;
        let holder = read(&memory.holds[lock * RTLOCK_HOLDERS as usize].thread);
        let name = &memory.locks[lock].name;
        let (space, address) = (read(&name.space), read(&name.address));
        let is_sure = read(&memory.locks[lock].kind) < RTLOCK_LOAN_GUESS;
        (holder != 0 && is_sure).then_some((rtlock_lock_key { space, address }, holder.into()))
    }

    /// Where the dispatcher has a thread, in words.
    pub fn placement(&self, thread: u32) -> String {
        let it = &self.memory().threads[thread as usize];
        format!(
            "link={} scheduled_on={} parked={} flags={:#x} borrows={} lends_to={:?}",
            it.link,
            it.scheduled_on,
            it.parked_at != 0,
            it.entitlement.flags,
            it.first_loan != 0,
            self.edge(thread).map(|(_, holder)| holder)
        )
    }

    /// Readable when there are events.
    pub fn wake_fd(&self) -> BorrowedFd<'_> {
        self.skel.maps.events.as_fd()
    }

    /// Replaces the contents of `events` with those that have come.
    pub fn take_events(&mut self, events: &mut Vec<rtlock_event>) {
        events.clear();
        self.ring.consume_raw();
        std::mem::swap(events, &mut self.heard.borrow_mut());
    }

    /// The kernel's number for the attachment, which lasts while anybody has it open.
    pub fn link_id(&self) -> Option<u32> {
        Some(self.link.as_ref()?.info().ok()?.id)
    }

    /// Whether the kernel has let go of it.
    pub fn has_exited(&self) -> bool {
        uei_exited!(&self.skel, uei)
    }

    /// Whether the kernel has begun to let go. Its reason comes later.
    pub fn is_being_ejected(&self) -> bool {
        self.tables().failed.load(SeqCst) != 0
    }

    /// Detaches it, if it is still attached. `given_back` are the threads that were ours.
    pub fn detach(mut self, detacher: &Detacher, given_back: &SavedPolicies) -> Exit {
        let hog = Some(self.tables().hog.load(SeqCst) as i32).filter(|&tid| tid != 0);
        // Closing it is not enough, for the guardian has it too.
        if let Some(link) = self.link.take() {
            detacher.detach(link.as_fd(), given_back);
        }
        let stalled = self.skel.maps.data_data.as_ref().is_some_and(|data| {
            let message = data.uei.msg.map(|byte| byte as u8);
            let message = String::from_utf8_lossy(&message);
            data.uei.kind == ScxExitKind::ErrorStall as i32
                || ["RCU CPU stall", "lockup"]
                    .iter()
                    .any(|it| message.contains(it))
        });
        Exit {
            info: uei_read!(&self.skel, uei),
            stalled,
            hog,
        }
    }
}

/// Reads a word that BPF may change at any time.
fn read<T: Copy>(word: &T) -> T {
    // SAFETY: a reference is valid and aligned.
    unsafe { std::ptr::read_volatile(word) }
}

/// An `rtlock_mapping`.
fn mapping(pid: i32, address: u64, is_number: bool) -> Vec<u8> {
    let rest = [pid, is_number.into()].map(i32::to_ne_bytes).concat();
    [&address.to_ne_bytes()[..], &rest].concat()
}

/// Those of the bits whose conditions hold.
pub fn flags<const N: usize>(bits: [(u32, bool); N]) -> u32 {
    bits.iter()
        .filter(|(_, holds)| *holds)
        .fold(0, |all, (bit, _)| all | bit)
}

/// An order of `kind` about `thread`, with all else zero.
pub fn order(kind: u32, thread: u32) -> rtlock_order {
    rtlock_order {
        kind,
        thread,
        ..rtlock_order::zeroed()
    }
}

/// Runs a system-call program on `argument`, which it may change. A failure gives 0.
fn run(program: &ProgramMut, argument: &mut impl Pod) -> u32 {
    let input = ProgramInput {
        context_in: Some(bytemuck::bytes_of_mut(argument)),
        ..Default::default()
    };
    let output = program.test_run(input);
    let output = output.inspect_err(|error| log::error!("the scheduler refused an order: {error}"));
    output.map_or(0, |output| output.return_value)
}
