//! Names for the locks of other processes, which are the same on the next run.
//!
//! | the lock is | its name |
//! |-|-|
//! | a variable, or part of one | `pose`, `robot+0x28` |
//! | static data of a stripped file | `planner+0x4040` |
//! | in a shared file | `/dev/shm/bus+0x40` |
//! | elsewhere | who initialised or else first took it: `make_queue (queue.c:12)`, `make_queue+0x1a` |
//!
//! Later locks from the same initialisation end in ` #2`, ` #3` and so on.

mod demangle;
mod frame;
mod image;
pub mod reader;
mod space;
#[cfg(test)]
mod tests;
mod unwind;

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub use frame::{Author, Frame};
use image::{Finding, Image, Query};
use reader::Reader;
use rtlock_interface::LockOrigin;
use rtlock_model::Recognition;
pub use space::AddressSpace;
use space::Module;
pub use unwind::StackCopy;

/// How many files' symbols are kept.
const KEPT_IMAGES: usize = 32;

/// Locks from one initialisation are numbered up to this, and the rest share a name.
const LAST_NUMBER: u32 = 1000;

/// What a lock is called.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The name that reports print.
    pub name: String,
    /// The source line that initialised or else first took it.
    pub location: Option<String>,
    /// Every way in which a system file can name it, for `System::resource_for_lock`.
    pub recognitions: Vec<Recognition>,
    /// What the name is taken from.
    pub basis: Basis,
}

/// What a lock's name is taken from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// A variable, or an offset in a file.
    Place,
    Initialisation(Author),
    /// The call that took it first, which may be another on the next run.
    FirstUse(Author),
    Address,
}

/// What has been read from the files of programs.
struct Files<T> {
    /// By device, inode and time of change, since a rebuilt program often gets its old inode.
    read: HashMap<(u64, u64, i64, i64), Option<T>>,
}

impl<T> Default for Files<T> {
    fn default() -> Self {
        Self {
            read: HashMap::new(),
        }
    }
}

impl<T> Files<T> {
    /// What `read` has made of `file`, now or before.
    fn of(&mut self, file: File, read: impl FnOnce(File) -> Option<T>) -> Option<&mut T> {
        let status = file.metadata().ok()?;
        let key = (
            status.dev(),
            status.ino(),
            status.ctime(),
            status.ctime_nsec(),
        );
        if self.read.len() >= KEPT_IMAGES && !self.read.contains_key(&key) {
            self.read.clear();
        }
        self.read.entry(key).or_insert_with(|| read(file)).as_mut()
    }
}

/// Reads and remembers the files of programs.
#[derive(Default)]
pub struct Symbols {
    images: Files<Image>,
    /// Reads them in our place.
    reader: Option<Reader>,
    tables: unwind::Tables,
}

impl Symbols {
    /// Leaves the parsing of symbols and debug information to a process with no privileges.
    pub fn unprivileged() -> Self {
        Self {
            reader: Some(Reader::start()),
            ..Self::default()
        }
    }

    /// Names the lock at `address`. This reads files, and may take long.
    pub fn identify(&mut self, space: &AddressSpace, address: u64, origin: LockOrigin) -> Identity {
        let (variable, place) = match self.look_up(space, address, false) {
            Some((found, module, offset)) => {
                (found.symbol, Some((file_name(module.path()), offset)))
            }
            None => (None, space.shared_file(address)),
        };
        let init = self.call(space, origin.init_site, true);
        let first_use = self.call(space, origin.use_site, true);

        let (name, basis) = match (variable.clone().or(place), &init, &first_use) {
            (Some((name, offset)), ..) => (with_offset(name, offset), Basis::Place),
            (_, Some(call), _) => (
                numbered(&call.name, origin.ordinal),
                Basis::Initialisation(call.author),
            ),
            (.., Some(call)) => (call.name.clone(), Basis::FirstUse(call.author)),
            _ => (format!("lock at {address:#x}"), Basis::Address),
        };
        let location = init.iter().chain(&first_use).find_map(Frame::location);
        let functions = |call: Option<Frame>| call.into_iter().flat_map(|it| it.site.functions);

        let mut recognitions = vec![Recognition::ReportedAs(name.clone())];
        recognitions.extend(variable.map(|(symbol, _)| Recognition::Symbol(symbol)));
        recognitions.extend(functions(init).map(Recognition::InitIn));
        recognitions.extend(functions(first_use).map(Recognition::FirstLockedIn));
        Identity {
            name,
            location,
            recognitions,
            basis,
        }
    }

    /// Names a thread's start routine, unless it is the runtime's, through which all threads start.
    pub fn routine(&mut self, space: &AddressSpace, address: u64) -> Option<String> {
        let frame = self.call(space, address.checked_add(1)?, false)?;
        (frame.author < Author::Runtime).then(|| frame.function().to_owned())
    }

    /// The calls in `stack`, innermost first and without the shim's, and whether that is all of them.
    pub fn frames(&mut self, space: &AddressSpace, stack: &StackCopy) -> (Vec<Frame>, bool) {
        let (calls, is_whole) = self.tables.unwind(space, stack);
        let frames = calls.into_iter().filter_map(|call| {
            let author = Author::of(space.module_below(call)?.path());
            // The runtime's source lines tell a user nothing, and take long to read.
            (author != Author::Shim).then(|| self.call(space, call, author != Author::Runtime))?
        });
        (frames.collect(), is_whole)
    }

    /// What the file that `address` is part of says of it, that file, and the offset in it.
    fn look_up<'a>(
        &mut self,
        space: &'a AddressSpace,
        address: u64,
        with_source: bool,
    ) -> Option<(Finding, Module<'a>, u64)> {
        let module = space.module_below(address)?;
        let (file, offset) = (module.open()?, address - module.base());
        let query = Query {
            offset,
            with_source,
        };
        let found = match &mut self.reader {
            Some(reader) => reader.look_up(&file, &module, query),
            None => {
                let load = |file| Image::load(file, |links| links.open(&module));
                self.images.of(file, load)?.look_up(query)
            }
        };
        Some((found?, module, offset))
    }

    /// The call that returns to `address`.
    fn call(&mut self, space: &AddressSpace, address: u64, with_source: bool) -> Option<Frame> {
        let (found, module, offset) = self.look_up(space, address, with_source)?;
        Some(Frame::new(module.path(), offset, found.call))
    }
}

fn file_name(path: &Path) -> String {
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

fn with_offset(name: String, offset: u64) -> String {
    match offset {
        0 => name,
        _ => format!("{name}+{offset:#x}"),
    }
}

fn numbered(name: &str, ordinal: u32) -> String {
    match ordinal {
        0 => name.to_owned(),
        1..LAST_NUMBER => format!("{name} #{}", ordinal + 1),
        _ => format!("{name} #{}+", LAST_NUMBER + 1),
    }
}
