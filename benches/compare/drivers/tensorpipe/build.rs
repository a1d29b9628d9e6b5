//! Compiles the C++ half of the driver against the system's TensorPipe.

fn main() {
    println!("cargo::rerun-if-changed=src/driver.cc");
    cc::Build::new().cpp(true).std("c++17").define("NDEBUG", None).file("src/driver.cc").compile("driver");
    println!("cargo::rustc-link-lib=tensorpipe");
}
