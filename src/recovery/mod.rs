//! Leaving every thread as its program asked, however the daemon or `attach` ends.

pub mod detacher;
pub mod guardian;
pub mod unannounced;
