//! The tests that run in a guest of two CPUs whose clock counts instructions. Its time does not
//! depend on the host's load, so they can judge deadlines.
//!
//! Those with `smoke` in their names are what `tools/test --quick` runs.

mod attach;
mod beside_linux;
mod cases;
mod containers;
mod daemon;
mod loans;
mod partitions;
mod tracing_sleeps;
mod tracing_tools;
