//! The scheduler's dispatcher, compiled natively, against the simulator's and against their rule.

#[allow(dead_code, unused_imports, reason = "the simulator uses the rest")]
#[path = "../../userspace-protocols/simulator/src/dispatcher/mod.rs"]
mod simulated;

use std::fmt::Write;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use oorandom::Rand32;
use rtlock_engine::{Claim, Entitlement};
use rtlock_model::trace::Cause;
use rtlock_model::{ClusterId, CpuSet, Rank, ThreadId};
use simulated::{Dispatcher, Standing};

const CPUS: usize = 8;
const THREADS: u32 = 14;
const CHANGES: usize = 400;
const SEEDS: u64 = 100;

/// Who runs on each CPU.
type Links = [Option<ThreadId>; CPUS];

static NATIVE: LazyLock<PathBuf> = LazyLock::new(|| compile("native"));

fn compile(name: &str) -> PathBuf {
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}_dispatcher"));
    let compiled = Command::new("cc")
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args("-O1 -fno-strict-aliasing -Wall -Werror -Ibpf -Itests/dispatcher -o".split(' '))
        .arg(&program)
        .arg(format!("tests/dispatcher/{name}.c"))
        .status();
    assert!(compiled.unwrap().success());
    program
}

#[derive(Clone)]
struct Thread {
    home: ClusterId,
    rank: Rank,
    is_ready: bool,
    entitlement: Entitlement,
}

impl Thread {
    fn claims(&self) -> impl Iterator<Item = (ClusterId, Rank)> {
        let own = (!self.entitlement.away).then_some((self.home, self.rank));
        let others = self.entitlement.claims.iter();
        let all = own
            .into_iter()
            .chain(others.map(|it| (it.cluster, it.rank)));
        all.filter(|_| self.is_ready)
    }
}

/// Random changes, as lines for the native dispatcher, with what the simulator's makes of each.
struct Run {
    clusters: Vec<CpuSet>,
    script: String,
    steps: Vec<(Vec<Thread>, Links)>,
}

impl Run {
    /// Own ranks come from so many priorities. An entitlement's claims have ranks of their own.
    fn new(seed: u64, masks: &[u32], priorities: u32, entitles: bool) -> Self {
        let (mut random, mut script) = (Rand32::new(seed), String::new());
        let mut below = |end: u32| random.rand_range(0..end);
        let cpus_of = |mask: &u32| {
            (0..CPUS as u32)
                .filter(|cpu| mask >> cpu & 1 != 0)
                .collect()
        };
        let clusters: Vec<CpuSet> = masks.iter().map(cpus_of).collect();
        for (id, mask) in (1..).zip(masks) {
            writeln!(script, "cluster {id} {mask}").unwrap();
        }
        let mut threads = Vec::new();
        for id in 1..=THREADS {
            let home = ClusterId(below(masks.len() as u32));
            let rank = Rank::fixed(1000 * (1 + id % priorities));
            writeln!(script, "thread {id} {} {}", home.0 + 1, rank.to_bits()).unwrap();
            threads.push(Thread {
                home,
                rank,
                is_ready: false,
                entitlement: Entitlement::default(),
            });
        }
        let mut dispatcher = Dispatcher::new(CPUS as u32, &clusters, threads.len());
        let (mut steps, mut links) = (Vec::new(), Links::default());
        for change in 0..CHANGES as u32 {
            let id = ThreadId(below(THREADS));
            let thread = &mut threads[id.index()];
            let was_ready = thread.is_ready;
            if entitles && below(3) == 0 {
                let claim = |index| Claim {
                    cluster: ClusterId(below(masks.len() as u32)),
                    rank: Rank::fixed(1000 * below(THREADS + 1) + 2 * change + index + 1),
                    cause: Cause::Boost,
                    lock: None,
                    on_behalf_of: None,
                };
                thread.entitlement.claims = (0..change % 3).map(claim).collect();
                thread.entitlement.away = below(5) == 0;
                write!(
                    script,
                    "entitle {} {}",
                    id.0 + 1,
                    u8::from(thread.entitlement.away)
                )
                .unwrap();
                for claim in thread.entitlement.claims.iter() {
                    write!(script, " {} {}", claim.cluster.0 + 1, claim.rank.to_bits()).unwrap();
                }
            } else {
                thread.is_ready = !was_ready || below(2) == 0;
                let verb = if thread.is_ready { "wake" } else { "sleep" };
                write!(script, "{verb} {}", id.0 + 1).unwrap();
            }
            script += "\n";
            let standing = thread.is_ready.then_some(Standing {
                home: thread.home,
                rank: thread.rank,
                entitlement: &thread.entitlement,
                arrives: !was_ready,
            });
            dispatcher.update(id, standing, |_| true);
            dispatcher.settle();
            // Until the CPUs follow their links, a thread may run on one and be linked to another.
            if below(3) != 0 {
                continue;
            }
            script += "switch\n";
            let mut switches = Vec::new();
            dispatcher.switch(&mut switches);
            (switches.iter()).for_each(|switch| links[switch.cpu as usize] = switch.to);
            steps.push((threads.clone(), links));
        }
        Self {
            clusters,
            script,
            steps,
        }
    }

    fn natively(&self) -> Vec<Links> {
        let input = tempfile::NamedTempFile::new().unwrap();
        fs::write(&input, &self.script).unwrap();
        let mut native = Command::new(&*NATIVE);
        let output = native.stdin(File::open(&input).unwrap()).output().unwrap();
        assert!(output.status.success());
        let links = |line: &str| {
            let mut ids = line.split(' ').map(|id| id.parse::<u32>().unwrap());
            std::array::from_fn(|_| ids.next().unwrap().checked_sub(1).map(ThreadId))
        };
        let lines = str::from_utf8(&output.stdout).unwrap().lines();
        lines.map(links).collect()
    }

    /// A CPU whose link has no claim there, or is outranked by a thread that has no CPU.
    fn wronged_cpu(&self, threads: &[Thread], links: &Links) -> Option<usize> {
        (0..CPUS).find(|&cpu| {
            let rank_here = |thread: &Thread| {
                let covers = |it: &(ClusterId, _)| self.clusters[it.0.index()].contains(cpu as u32);
                thread.claims().filter(covers).map(|it| it.1).min()
            };
            let waiting = (0..THREADS).filter(|&id| !links.contains(&Some(ThreadId(id))));
            let best = waiting
                .filter_map(|id| rank_here(&threads[id as usize]))
                .min();
            match links[cpu].map(|id| rank_here(&threads[id.index()])) {
                None => best.is_some(),
                Some(rank) => rank.is_none() || best.is_some() && best < rank,
            }
        })
    }
}

fn compare(masks: &[u32], priorities: u32, entitles: bool) {
    for seed in 0..SEEDS {
        let run = Run::new(seed, masks, priorities, entitles);
        let native = run.natively();
        assert_eq!(native.len(), run.steps.len());
        for (step, (native, (threads, simulated))) in native.iter().zip(&run.steps).enumerate() {
            let place = format_args!("seed {seed}, switch {step}");
            assert_eq!(run.wronged_cpu(threads, native), None, "BPF, {place}");
            assert_eq!(run.wronged_cpu(threads, simulated), None, "{place}");
            assert_eq!(native, simulated, "{place}");
        }
    }
}

const PARTITIONED: [u32; 4] = [1, 2, 4, 8];
const CLUSTERED: [u32; 3] = [0b11, 0b1_1100, 0b1110_0000];
const GLOBAL: [u32; 1] = [0b1111];
const OVERLAPPING: [u32; 6] = [0b1111, 0b0011, 0b0110, 0b1100, 0b0001, 0b0100];

#[test]
fn both_dispatchers_agree_on_wake_ups_and_sleeps() {
    for masks in [&PARTITIONED[..], &CLUSTERED, &GLOBAL, &OVERLAPPING] {
        compare(masks, THREADS, false);
    }
}

#[test]
fn both_dispatchers_serve_equals_in_the_same_order() {
    for masks in [&PARTITIONED[..], &CLUSTERED, &GLOBAL, &OVERLAPPING] {
        compare(masks, 3, false);
    }
}

#[test]
fn both_dispatchers_agree_on_entitlements_in_disjoint_clusters() {
    for masks in [&PARTITIONED[..], &CLUSTERED, &GLOBAL] {
        compare(masks, THREADS, true);
    }
}

#[test]
fn both_dispatchers_agree_on_entitlements_in_overlapping_clusters() {
    compare(&OVERLAPPING, THREADS, true);
}

#[test]
fn cpus_that_change_threads_at_once_keep_the_rule_and_return_to_their_own_locks() {
    let program = compile("concurrent");
    for seed in 0..SEEDS {
        let output = Command::new(&program).arg(seed.to_string()).output();
        let output = output.unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "seed {seed}: {errors}");
    }
}
