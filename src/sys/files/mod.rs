//! System calls behind named files and their cleanup.
