//! Builds the crate's `shmpipe` command, which maturin puts in the wheel for `python -m shmpipe`.
//!
//! Cargo cannot depend on another package's program, so this runs a second cargo.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

fn main() {
    // For `cfg!(Py_GIL_DISABLED)`.
    pyo3_build_config::use_pyo3_cfgs();
    println!("cargo::rerun-if-env-changed=SHMPIPE_PREBUILT_COMMAND");
    if cfg!(clippy) || !cfg!(feature = "command") {
        return;
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap());
    let command = match env::var_os("SHMPIPE_PREBUILT_COMMAND") {
        Some(path) => {
            println!("cargo::rerun-if-changed={}", Path::new(&path).display());
            path.into()
        }
        None => build(&out.join("target")),
    };
    fs::copy(&command, out.join("shmpipe-command"))
        .unwrap_or_else(|error| panic!("cannot copy {}: {error}", command.display()));
}

fn build(directory: &Path) -> PathBuf {
    println!("cargo::rerun-if-changed=../src");
    println!("cargo::rerun-if-changed=../Cargo.toml");
    let [cargo, target, profile] = ["CARGO", "TARGET", "PROFILE"].map(|name| env::var(name).unwrap());
    let status = Command::new(cargo)
        // Through this workspace, since the crate's own lacks its other members in the sdist.
        .args(["build", "--package=shmpipe-python", "--package=shmpipe", "--features=command-dependencies"])
        .args(["--bin=shmpipe", "--target", &target])
        .args((profile == "release").then_some("--release"))
        .arg("--target-dir")
        .arg(directory)
        // A directory that it shared with the first cargo would be locked.
        .env("CARGO_BUILD_BUILD_DIR", directory)
        .env("CARGO_PROFILE_RELEASE_STRIP", "true")
        .status()
        .expect("cannot run cargo");
    assert!(status.success(), "cannot build the shmpipe command");
    directory.join(target).join(profile).join("shmpipe")
}
