//! What the kernel says about other processes. Unlike a region, this can be believed.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// The capability's bit.
pub const CAP_SYS_NICE: u32 = 23;

/// A thread's `/proc/…/status`.
pub struct Status(String);

impl Status {
    pub fn read(tid: i32) -> io::Result<Self> {
        let bytes = fs::read(format!("/proc/{tid}/status"))?;
        Ok(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    fn fields(&self, key: &str) -> impl Iterator<Item = &str> {
        let line = self
            .0
            .lines()
            .find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
        line.unwrap_or_default().split_whitespace()
    }

    pub fn has_capability(&self, bit: u32) -> bool {
        let bits = self.fields("CapEff").next();
        let bits = bits.and_then(|bits| u64::from_str_radix(bits, 16).ok());
        bits.is_some_and(|bits| bits >> bit & 1 != 0)
    }

    pub fn effective_uid(&self) -> Option<u32> {
        self.fields("Uid").nth(1)?.parse().ok()
    }

    pub fn pid(&self) -> Option<i32> {
        self.fields("Tgid").next()?.parse().ok()
    }

    pub fn is_alive(&self) -> bool {
        !matches!(self.fields("State").next(), Some("Z" | "X") | None)
    }

    pub fn is_runnable(&self) -> bool {
        self.fields("State").next() == Some("R")
    }

    /// Whether it is in a pid namespace below ours.
    pub fn is_nested(&self) -> bool {
        self.fields("NSpid").count() > 1
    }

    /// The id by which it knows itself.
    pub fn own_tid(&self) -> Option<u32> {
        self.fields("NSpid").last()?.parse().ok()
    }
}

/// A resource limit of a process, or zeros if it is gone.
pub fn limit_of(pid: i32, resource: libc::__rlimit_resource_t) -> libc::rlimit {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the call only writes `limit`.
    unsafe { libc::prlimit(pid, resource, std::ptr::null(), &mut limit) };
    limit
}

fn open_pidfd(pid: i32, flags: u32) -> io::Result<OwnedFd> {
    let pid = Pid::from_raw(pid.max(0)).ok_or(io::ErrorKind::NotFound)?;
    Ok(pidfd_open(pid, PidfdFlags::from_bits_retain(flags))?)
}

/// A pidfd that becomes readable when process `pid` ends.
pub fn process_handle(pid: i32) -> io::Result<OwnedFd> {
    open_pidfd(pid, 0)
}

/// A pidfd for one thread.
pub fn thread_handle(tid: i32) -> io::Result<OwnedFd> {
    open_pidfd(tid, libc::PIDFD_THREAD)
}

pub fn processes() -> impl Iterator<Item = i32> {
    numbered_entries("/proc".into())
}

/// The parent of a process, and whether it is one of the kernel's threads. Before Linux 6.4 its
/// status does not say the latter.
fn descent(pid: i32) -> Option<(i32, bool)> {
    const KERNEL_THREAD: u32 = 0x0020_0000;
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    let parent = fields.nth(1)?.parse().ok()?;
    let flags: u32 = fields.nth(4)?.parse().ok()?;
    Some((parent, flags & KERNEL_THREAD != 0))
}

/// `None` if the process is gone.
pub fn is_kernel_thread(pid: i32) -> Option<bool> {
    Some(descent(pid)?.1)
}

/// The parent of every process that is not one of the kernel's threads.
pub fn parents() -> HashMap<i32, i32> {
    let parent = |pid| Some((pid, descent(pid).filter(|it| !it.1)?.0));
    processes().filter_map(parent).collect()
}

pub fn threads_of(pid: i32) -> impl Iterator<Item = i32> {
    numbered_entries(format!("/proc/{pid}/task"))
}

/// A pid namespace below ours.
pub struct PidNamespace {
    file: File,
    inode: u64,
}

impl PidNamespace {
    pub fn of(pid: i32) -> io::Result<Self> {
        let file = File::open(format!("/proc/{pid}/ns/pid"))?;
        let inode = file.metadata()?.ino();
        Ok(Self { file, inode })
    }

    /// Our id for the thread that has `own_tid` there. This needs Linux 6.11.
    pub fn resolve(&self, own_tid: u32) -> Option<i32> {
        let (namespace, own_tid) = (self.file.as_raw_fd(), libc::c_ulong::from(own_tid));
        // SAFETY: this request takes only a number.
        let tid = unsafe { libc::ioctl(namespace, libc::NS_GET_PID_FROM_PIDNS, own_tid) };
        (tid > 0).then_some(tid)
    }
}

impl PartialEq for PidNamespace {
    fn eq(&self, other: &Self) -> bool {
        self.inode == other.inode
    }
}

/// Whether the process is in our namespace of that kind, such as `user` or `mnt`.
pub fn shares_namespace(pid: i32, kind: &str) -> bool {
    let namespace = |pid: &str| fs::read_link(format!("/proc/{pid}/ns/{kind}")).ok();
    namespace(&pid.to_string()) == namespace("self")
}

fn numbered_entries(directory: String) -> impl Iterator<Item = i32> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

pub fn has_thread(pid: i32, tid: i32) -> bool {
    fs::exists(format!("/proc/{pid}/task/{tid}")).unwrap_or(false)
}

pub fn thread_name(tid: i32) -> String {
    let name = fs::read(format!("/proc/{tid}/comm")).unwrap_or_default();
    String::from_utf8_lossy(name.strip_suffix(b"\n").unwrap_or(&name)).into_owned()
}

/// A thread as messages name it.
pub fn title(name: &str, tid: impl std::fmt::Display) -> String {
    format!("{name:?} ({tid})")
}

/// The same, with the name that it has now.
pub fn describe(tid: i32) -> String {
    title(&thread_name(tid), tid)
}

/// The file that an environment variable named when the process started.
pub fn path_in_environment(pid: i32, variable: &str) -> Option<PathBuf> {
    let environment = fs::read(format!("/proc/{pid}/environ")).ok()?;
    let mut settings = environment.split(|&byte| byte == 0);
    let value = settings.find_map(|it| it.strip_prefix(variable.as_bytes())?.strip_prefix(b"="))?;
    Some(OsStr::from_bytes(value).into())
}

/// Only real real-time threads lose their timer slack by themselves. 0 restores the default.
pub fn set_timer_slack(tid: i32, nanos: u64) {
    let _ = fs::write(format!("/proc/{tid}/timerslack_ns"), nanos.to_string());
}
