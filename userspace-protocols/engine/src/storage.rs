//! Containers indexed by dense ids.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use rtlock_model::{ClusterId, LockId, ThreadId};

const MAX_IDS: usize = 1 << 20;

pub(crate) trait Id: Copy {
    fn position(self) -> usize;
}

macro_rules! ids {
    ($($id:ty),*) => {$(
        impl Id for $id {
            fn position(self) -> usize {
                self.index()
            }
        }
    )*};
}
ids!(ThreadId, LockId, ClusterId);

/// It never shrinks, so an id that [`Table::reserve`] accepted can be used as an index for good.
pub(crate) struct Table<I, T>(Vec<T>, PhantomData<I>);

impl<I, T> Default for Table<I, T> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

impl<I: Id, T: Default> Table<I, T> {
    /// Makes room for an id, unless it is absurdly large.
    pub fn reserve(&mut self, id: I) -> bool {
        if (self.0.len()..MAX_IDS).contains(&id.position()) {
            self.0.resize_with(id.position() + 1, T::default);
        }
        id.position() < self.0.len()
    }

    pub fn set_aside(&mut self, count: usize) {
        self.0.reserve(count.min(MAX_IDS));
    }

    pub fn get(&self, id: I) -> Option<&T> {
        self.0.get(id.position())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

impl<I: Id, T> Index<I> for Table<I, T> {
    type Output = T;
    fn index(&self, id: I) -> &T {
        &self.0[id.position()]
    }
}

impl<I: Id, T> IndexMut<I> for Table<I, T> {
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.0[id.position()]
    }
}

/// A FIFO that holds each id at most once.
pub(crate) struct Worklist<I> {
    queue: VecDeque<I>,
    queued: Table<I, bool>,
}

impl<I> Default for Worklist<I> {
    fn default() -> Self {
        Self {
            queue: VecDeque::new(),
            queued: Table::default(),
        }
    }
}

impl<I: Id> Worklist<I> {
    pub fn push(&mut self, id: I) {
        if self.queued.reserve(id) && !std::mem::replace(&mut self.queued[id], true) {
            self.queue.push_back(id);
        }
    }

    pub fn pop(&mut self) -> Option<I> {
        let id = self.queue.pop_front()?;
        self.queued[id] = false;
        Some(id)
    }
}

/// Adds or removes an item so that it is in the list exactly if it is `wanted`.
pub(crate) fn set_member<T: PartialEq>(list: &mut Vec<T>, item: T, wanted: bool) {
    match (list.iter().position(|other| *other == item), wanted) {
        (None, true) => list.push(item),
        (Some(position), false) => drop(list.remove(position)),
        _ => {}
    }
}
