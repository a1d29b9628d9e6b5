//! Removal of the files that dead processes leave.
