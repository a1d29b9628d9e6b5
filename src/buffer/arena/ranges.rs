//! A set of byte ranges that merges neighbours and finds the best fit.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Debug, Default)]
pub(in crate::buffer) struct Ranges {
    ends: BTreeMap<usize, usize>,
    by_len: BTreeSet<(usize, usize)>,
    total: usize,
}

impl Ranges {
    pub(in crate::buffer) fn total(&self) -> usize {
        self.total
    }

    /// `range` must not overlap the set.
    pub(in crate::buffer) fn insert(&mut self, mut range: Range<usize>) {
        if let Some(before) = self.last_before(range.start).filter(|before| before.end == range.start) {
            range.start = before.start;
            self.unlink(before);
        }
        if let Some(&end) = self.ends.get(&range.end) {
            self.unlink(range.end..end);
            range.end = end;
        }
        self.link(range);
    }

    /// Removes all of `range` that is in the set, and returns those parts.
    pub(in crate::buffer) fn remove(&mut self, range: Range<usize>) -> Vec<Range<usize>> {
        let mut removed = Vec::new();
        while let Some(found) = self.last_before(range.end).filter(|found| found.end > range.start) {
            self.unlink(found.clone());
            self.link(found.start..range.start);
            self.link(range.end..found.end);
            removed.push(found.start.max(range.start)..found.end.min(range.end));
        }
        removed
    }

    /// The first `len` bytes of the smallest range that has as many.
    pub(in crate::buffer) fn best_fit(&self, len: usize) -> Option<Range<usize>> {
        self.by_len.range((len, 0)..).next().map(|&(_, start)| start..start + len)
    }

    pub(in crate::buffer) fn largest_first(&self) -> impl Iterator<Item = Range<usize>> {
        self.by_len.iter().rev().map(|&(len, start)| start..start + len)
    }

    fn last_before(&self, offset: usize) -> Option<Range<usize>> {
        self.ends.range(..offset).next_back().map(|(&start, &end)| start..end)
    }

    fn link(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            self.ends.insert(range.start, range.end);
            self.by_len.insert((range.len(), range.start));
            self.total += range.len();
        }
    }

    fn unlink(&mut self, range: Range<usize>) {
        self.ends.remove(&range.start);
        self.by_len.remove(&(range.len(), range.start));
        self.total -= range.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_agree_with_a_bitmap() {
        let mut random = fastrand::Rng::with_seed(7);
        let (mut ranges, mut bitmap) = (Ranges::default(), [false; 200]);
        for _ in 0..5000 {
            let start = random.usize(..199);
            let range = start..random.usize(start + 1..=200.min(start + 30));
            let mut removed: Vec<usize> = ranges.remove(range.clone()).into_iter().flatten().collect();
            removed.sort_unstable();
            assert_eq!(removed, range.clone().filter(|&at| bitmap[at]).collect::<Vec<_>>());
            let insert = random.bool();
            bitmap[range.clone()].fill(insert);
            if insert {
                ranges.insert(range.clone());
            }
            let runs = || bitmap.split(|&set| !set).map(<[bool]>::len).filter(|&len| len > 0);
            assert_eq!(ranges.total(), runs().sum());
            let best = ranges.best_fit(range.len()).map(|fit| ranges.ends[&fit.start] - fit.start);
            assert_eq!(best, runs().filter(|&len| len >= range.len()).min());
        }
    }
}
