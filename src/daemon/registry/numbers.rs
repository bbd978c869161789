//! Tables whose entries have small numbers, from 1 up to a limit, as BPF's arrays need.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

const MOST_SET_ASIDE: u32 = 4096;

pub struct Numbered<T> {
    /// Number 0 stays empty.
    entries: Vec<Option<T>>,
    gaps: BTreeSet<u32>,
    limit: u32,
}

impl<T> Numbered<T> {
    /// Numbers will be below `limit`.
    pub fn new(limit: u32) -> Self {
        // Moving a large table would delay real-time threads, and untouched memory costs nothing.
        let mut entries = Vec::with_capacity(limit.min(MOST_SET_ASIDE) as usize);
        entries.push(None);
        Self {
            entries,
            gaps: BTreeSet::new(),
            limit,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len() - 1 - self.gaps.len()
    }

    /// Returns the entry's number, which is the lowest free one.
    pub fn insert(&mut self, entry: T) -> Option<u32> {
        let end = self.entries.len() as u32;
        let number = self.gaps.first().copied().unwrap_or(end);
        (number < self.limit).then(|| self.set(number, entry))?;
        Some(number)
    }

    /// Puts an entry under a number that somebody else has chosen.
    pub fn set(&mut self, number: u32, entry: T) {
        while self.entries.len() <= number as usize {
            self.gaps.insert(self.entries.len() as u32);
            self.entries.push(None);
        }
        self.gaps.remove(&number);
        self.entries[number as usize] = Some(entry);
    }

    pub fn remove(&mut self, number: u32) -> Option<T> {
        let entry = self.entries.get_mut(number as usize)?.take()?;
        self.gaps.insert(number);
        Some(entry)
    }

    pub fn get(&self, number: u32) -> Option<&T> {
        self.entries.get(number as usize)?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        let numbered = (0..).zip(&self.entries);
        numbered.filter_map(|(number, entry)| Some((number, entry.as_ref()?)))
    }
}

macro_rules! index_by {
    ($($id:ident),*) => {$(
        impl<T> Index<rtlock_model::$id> for Numbered<T> {
            type Output = T;
            fn index(&self, id: rtlock_model::$id) -> &T {
                self.get(id.0).expect("the number is in use")
            }
        }

        impl<T> IndexMut<rtlock_model::$id> for Numbered<T> {
            fn index_mut(&mut self, id: rtlock_model::$id) -> &mut T {
                self.entries[id.index()].as_mut().expect("the number is in use")
            }
        }
    )*};
}

index_by!(ThreadId, LockId);
