//! The daemon's helper for naming the locks of a deadlock.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use rtlock_interface::LockOrigin;

use crate::symbols::{AddressSpace, Symbols};

/// Print the name of the lock that a process has at an address
#[derive(clap::Args)]
pub struct Args {
    pid: i32,
    address: u64,
}

impl Args {
    pub fn execute(self) -> Result<ExitCode> {
        let space = AddressSpace::read(self.pid)?;
        let lock = Symbols::default().identify(&space, self.address, LockOrigin::default());
        write!(std::io::stdout(), "{}", lock.name)?;
        Ok(ExitCode::SUCCESS)
    }
}
