//! loom's stand-in for `src/sys/shim.rs`.
//!
//! Each file in `tests/` mounts shipped source files with `#[path]`, and this crate as their `crate::sys`.

mod atomics;
pub mod mortal;
pub mod shim;

/// Explores every schedule of `model` with at most `preemptions` forced switches.
/// `LOOM_MAX_PREEMPTIONS` overrides the bound.
pub fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 10_000;
    builder.check(model);
}

/// For a model with too many schedules: checks it as [`check`] does with `thorough` switches, and then with
/// `deep` switches and loom's blind spots left open.
pub fn check_twice(thorough: usize, deep: usize, model: fn()) {
    check(thorough, model);
    atomics::IS_THOROUGH.set(false);
    check(deep, model);
    atomics::IS_THOROUGH.set(true);
}
