//! The tests that load a scheduler. `tools/test --guest` runs them, one at a time, as root in a
//! guest with four CPUs.

mod counters;
mod harness;
mod stretches;

mod advice;
mod dispatching;
mod faults;
mod installed;
mod inversion;
mod overload;
mod real_programs;
mod refusals;
mod scale;
mod scenarios;
mod service;
mod shim;
mod soak;
mod topology;
mod tracing;
mod trust;
