//! The README and the docs hang together.

use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Each page's path from the root, and its text.
fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(Path::new(ROOT).join("docs")).unwrap();
    let docs = docs.map(|entry| Path::new("docs").join(entry.unwrap().file_name()));
    let paths = docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    paths.chain(["README.md".into(), "CHANGELOG.md".into()]).map(|path| (path.clone(), read(&path))).collect()
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

fn prose(page: &str) -> String {
    page.split("```").step_by(2).collect()
}

fn anchors(page: &str) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|&letter| letter.is_alphanumeric() || "-_".contains(letter)).collect()
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_page_with_rust_in_it_runs_as_a_doctest() {
    let listed = read("src/docs.rs");
    for (path, _) in pages().iter().filter(|(_, text)| text.contains("```rust")) {
        assert!(listed.contains(&format!("{path:?}")), "add {path:?} to src/docs.rs");
    }
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = read("README.md");
    for (path, _) in pages().iter().filter(|(path, _)| path.starts_with("docs")) {
        assert!(readme.contains(&format!("({})", path.display())), "the README lacks {path:?}");
    }
}

#[test]
fn links_lead_to_files_and_headings_that_exist() {
    let mut broken = Vec::new();
    for (path, text) in pages() {
        for link in prose(&text).split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0)) {
            let (file, anchor) =
                link.split_once('#').map_or((link, None), |(file, anchor)| (file, Some(anchor)));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let exists = Path::new(ROOT).join(&target).exists()
                && anchor.is_none_or(|anchor| anchors(&read(&target)).iter().any(|known| known == anchor));
            if !exists && !link.starts_with("https://") {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
