//! `ls`, `rm` and `gc`: named arrays and shared dicts.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use indicatif::BinaryBytes;
use serde_json::json;
use shmpipe::named::{Directory, Entry, Kind, Order};
use shmpipe::{Error, Result};

#[derive(Args, Debug)]
struct Location {
    /// The directory of names [default: $SHMPIPE_DIR, or else /dev/shm/shmpipe-UID]
    #[arg(long, value_name = "PATH")]
    dir: Option<PathBuf>,
}

impl Location {
    fn directory(&self) -> Result<Directory> {
        match &self.dir {
            Some(path) if !path.is_dir() => Err(Error::NotFound(format!("there is no directory {path:?}"))),
            Some(path) => Directory::at(path),
            None => Ok(Directory::default()),
        }
    }
}

/// List named arrays and shared dicts
#[derive(Args, Debug)]
pub struct Ls {
    #[command(flatten)]
    location: Location,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Ls {
    pub fn run(self) -> Result<()> {
        let directory = self.location.directory()?;
        let entries = directory.list()?;
        if self.json {
            return print(entries.iter().map(as_json));
        }
        if entries.is_empty() {
            eprintln!("no names in {:?}", directory.path());
            return Ok(());
        }
        let mut rows = vec![["NAME", "KIND", "SIZE", "LIFETIME", "CONTENTS"].map(String::from)];
        rows.extend(entries.iter().map(as_row));
        let width = rows.iter().map(|row| row[0].chars().count()).max().unwrap_or(0);
        print(rows.iter().map(|[name, kind, size, lifetime, contents]| {
            format!("{name:width$}  {kind:10}  {size:>11}  {lifetime:9}  {contents}")
        }))
    }
}

fn as_row(entry: &Entry) -> [String; 5] {
    let (kind, contents) = match &entry.kind {
        Kind::Array(layout) => ("array", layout.to_string()),
        Kind::Dict { version, len, .. } => ("dict", format!("{}, format {version}", counted(*len, "key"))),
        Kind::Unreadable(error) => ("unreadable", error.to_string()),
        _ => ("unknown", String::new()),
    };
    let lifetime = if entry.temporary { "temporary" } else { "permanent" };
    // Control characters in a name must not reach the terminal.
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    let name = entry.name.chars().map(escape).collect();
    [name, kind.to_owned(), BinaryBytes(entry.size).to_string(), lifetime.to_owned(), contents]
}

fn as_json(entry: &Entry) -> String {
    let mut object = match &entry.kind {
        Kind::Array(layout) => json!({
            "kind": "array",
            "dtype": layout.dtype().descr().trim_matches('\''),
            "shape": layout.shape(),
            "order": if layout.order() == Order::Fortran { "F" } else { "C" },
        }),
        Kind::Dict { version, len, .. } => json!({ "kind": "dict", "version": version, "keys": len }),
        Kind::Unreadable(error) => json!({ "kind": "unreadable", "error": error.to_string() }),
        _ => json!({ "kind": "unknown" }),
    };
    object["name"] = json!(entry.name);
    object["bytes"] = json!(entry.size);
    object["temporary"] = json!(entry.temporary);
    object.to_string()
}

/// Remove named arrays and shared dicts; processes that have an array attached keep it
#[derive(Args, Debug)]
pub struct Rm {
    #[command(flatten)]
    location: Location,
    /// Ignore names that do not exist
    #[arg(short, long)]
    force: bool,
    /// Names as `ls` shows them
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
}

impl Rm {
    /// Tries every name, and fails if any failed.
    pub fn run(self) -> Result<()> {
        let directory = self.location.directory()?;
        let failures = self.names.iter().filter_map(|name| directory.remove(name).err());
        let mut failures: Vec<_> =
            failures.filter(|error| !(self.force && matches!(error, Error::NotFound(_)))).collect();
        let last = failures.pop();
        failures.iter().for_each(|error| eprintln!("shmpipe: {error}"));
        last.map_or(Ok(()), Err)
    }
}

/// Remove what dead processes left: temporary names, half-written ones, and the files of shared buffers
#[derive(Args, Debug)]
pub struct Gc {
    #[command(flatten)]
    location: Location,
}

impl Gc {
    pub fn run(self) -> Result<()> {
        let mut removed = self.location.directory()?.sweep()?;
        // Buffers are in /dev/shm wherever the names are.
        if self.location.dir.is_none() {
            removed += shmpipe::cleanup::sweep()?;
        }
        print([format!("removed {}", counted(removed, "abandoned item"))])
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn print(lines: impl IntoIterator<Item = String>) -> Result<()> {
    let mut out = io::stdout().lock();
    match lines.into_iter().try_for_each(|line| writeln!(out, "{line}")) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::InvalidInput(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}
