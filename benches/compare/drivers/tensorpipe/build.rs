//! Compiles the C++ half of the driver against the system's TensorPipe.

fn main() {
    // A lint run links nothing, so it needs no TensorPipe.
    if cfg!(clippy) {
        return;
    }
    println!("cargo::rerun-if-changed=src/driver.cc");
    cc::Build::new().cpp(true).std("c++17").define("NDEBUG", None).file("src/driver.cc").compile("driver");
    println!("cargo::rustc-link-lib=tensorpipe");
}
