//! Named arrays: `.npy` files in shared memory that any process can attach.
