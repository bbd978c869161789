//! Calling the daemon. Every call may go unanswered, and then the caller does without.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rtlock_interface::futex::raw_syscall;
use rtlock_interface::sys::*;
use rtlock_interface::{DAEMON_SOCKET, ROOT_SOCKET, Region};

use super::{Thread, sandbox, slots};

const PATIENCE: libc::timeval = libc::timeval {
    tv_sec: 2,
    tv_usec: 0,
};

/// Makes a system call again for as long as signals interrupt it.
///
/// # Safety
/// The arguments must be valid for the call.
unsafe fn uninterrupted(number: libc::c_long, [a, b, c, d, e]: [usize; 5]) -> isize {
    loop {
        // SAFETY: the caller vouches for it.
        let result = unsafe { raw_syscall(number, [a, b, c, d, e, 0]) };
        if result != -libc::EINTR as isize {
            return result;
        }
    }
}

fn socket_address(path: &[u8]) -> libc::sockaddr_un {
    let mut address = libc::sockaddr_un {
        sun_family: libc::AF_UNIX as _,
        sun_path: [0; 108],
    };
    for (to, from) in address.sun_path.iter_mut().zip(path) {
        *to = *from as _;
    }
    address
}

/// Sends `message` to the first socket of `paths` that we may use, and overwrites it with the
/// answer. Returns its errno.
pub(super) fn call_socket(paths: &[&[u8]], message: &mut rtlock_call) -> Option<i32> {
    let kind = (libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC) as usize;
    let (patience, quietly) = (PATIENCE, libc::MSG_NOSIGNAL as usize);
    let (bytes, length) = (
        message.bytes().as_mut_ptr() as usize,
        size_of::<rtlock_call>(),
    );
    // SAFETY: each pointer is to a live value of the size that goes with it, and any bytes are a message.
    let is_answered = unsafe {
        let socket = uninterrupted(libc::SYS_socket, [libc::AF_UNIX as usize, kind, 0, 0, 0]);
        let socket = usize::try_from(socket).ok()?;
        for option in [libc::SO_SNDTIMEO, libc::SO_RCVTIMEO] {
            let (level, value) = (libc::SOL_SOCKET as usize, &raw const patience as usize);
            let arguments = [
                socket,
                level,
                option as usize,
                value,
                size_of_val(&patience),
            ];
            uninterrupted(libc::SYS_setsockopt, arguments);
        }
        let connect = |path: &&[u8]| {
            let address = socket_address(path);
            let (at, size) = (&raw const address as usize, size_of_val(&address));
            uninterrupted(libc::SYS_connect, [socket, at, size, 0, 0])
        };
        let is_allowed = |result: &isize| *result != -libc::EACCES as isize;
        let is_answered = paths.iter().map(connect).find(is_allowed) == Some(0)
            && uninterrupted(libc::SYS_sendto, [socket, bytes, length, quietly, 0]) > 0
            && uninterrupted(libc::SYS_recvfrom, [socket, bytes, length, 0, 0]) >= 4;
        uninterrupted(libc::SYS_close, [socket, 0, 0, 0, 0]);
        is_answered
    };
    is_answered.then_some(message.version as i32)
}

/// Calls the daemon, whether or not it is known to be there.
pub(super) fn send_to_daemon(message: &mut rtlock_call) -> Option<i32> {
    sandbox::allows_calls().then_some(())?;
    // SAFETY: the call takes no arguments.
    let is_root = unsafe { uninterrupted(libc::SYS_geteuid, [0; 5]) } == 0;
    // The root of a user namespace is another user to the daemon.
    let paths = [ROOT_SOCKET.as_bytes(), DAEMON_SOCKET.as_bytes()];
    call_socket(if is_root { &paths } else { &paths[1..] }, message)
}

fn enter_scheduler() {
    // SAFETY: the call takes no arguments.
    unsafe { raw_syscall(libc::SYS_sched_yield, [0; 6]) };
}

/// Whether a daemon has this region and, as far as anybody knows, is at work.
#[inline]
pub(super) fn is_serving(region: &Region) -> bool {
    region.header.epoch.load(Acquire) != 0 && region.header.stalled.load(Relaxed) == 0
}

/// Has the daemon read the calling thread's slot.
#[cold]
#[inline(never)]
pub(super) fn report() {
    if let Some(me) = Thread::settled() {
        me.raise_news();
        me.enter_scheduler();
    }
}

impl Thread {
    /// Calls the daemon, if one has this process.
    pub(super) fn call(self, mut message: rtlock_call) -> Option<i32> {
        self.exchange(&mut message)
    }

    /// The same for a call whose answer is more than an errno.
    pub(super) fn exchange(self, message: &mut rtlock_call) -> Option<i32> {
        if self.region.header.epoch.load(Acquire) == 0 {
            return None;
        }
        let set = |calls| self.set_section(self.slot.section().calling(calls));
        // After a vfork the slot is the parent's.
        let is_own = slots::own_tid() == self.tid();
        set(is_own);
        let answer = self.as_waiting(|| send_to_daemon(message));
        set(false);
        answer
    }

    /// Has the daemon look at slot `index` and its thread.
    pub(super) fn show_slot(self, index: usize) -> bool {
        self.call(self.call_about(RTLOCK_CALL_BIND, index)) == Some(0)
    }

    /// A call about the thread in slot `index`.
    pub(super) fn call_about(self, kind: rtlock_call_kind, index: usize) -> rtlock_call {
        let mut call = rtlock_call::new(kind, self.region, index as u32);
        call.replicas = self.index() as u32 + 1;
        let matters = self.region.header.names_matter.load(Relaxed) & RTLOCK_NAMES_OF_ROUTINES != 0;
        let routine = self
            .region
            .slots
            .get(index)
            .map(|it| it.start_routine.load(Relaxed));
        let routine = routine.filter(|&it| matters && it > RTLOCK_SLOTS.into());
        *call.origin.init_site.get_mut() = routine.unwrap_or(0);
        call
    }

    /// Whether the scheduler reads this thread's slot, or can be brought to.
    pub(super) fn is_heard(self) -> bool {
        let is_bound = || self.slot.bound.load(Acquire) == self.region.header.epoch.load(Acquire);
        is_serving(self.region) && (is_bound() || self.show_slot(self.index()) && is_bound())
    }

    /// Marks the slot as changed. The scheduler sees that when the thread next enters it.
    pub(super) fn raise_news(self) -> u32 {
        let news = &self.slot.status.news;
        news.fetch_add(1, Release).wrapping_add(1)
    }

    /// Enters the scheduler, without giving way to threads of equal priority.
    pub(super) fn enter_scheduler(self) {
        self.as_waiting(enter_scheduler);
    }
}
