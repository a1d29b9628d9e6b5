//! Checking the bounds of a slice.

use std::ops::{Bound, Range, RangeBounds};

use crate::error::{Error, Result};

/// The `part` of `whole`, where `part` counts from the start of `whole`.
#[inline]
pub(super) fn part_of(whole: &Range<usize>, part: impl RangeBounds<usize>) -> Result<Range<usize>> {
    let start = match part.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match part.end_bound() {
        Bound::Included(&end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => whole.len(),
    };
    if start > end || end > whole.len() {
        let len = whole.len();
        return Err(Error::InvalidInput(format!(
            "bytes {start}..{end} are not within a buffer of {len} bytes"
        )));
    }
    Ok(whole.start + start..whole.start + end)
}
