//! The node that every port belongs to.

use anyhow::Result;
use harness::Job;
use iceoryx2::prelude::*;

pub fn create(job: &Job) -> Result<Node<ipc::Service>> {
    set_log_level(LogLevel::Error);
    // The runner finds what a killed node leaves by this directory and this prefix.
    let mut config = Config::default();
    config.global.set_root_path(&Path::new(std::env::temp_dir().as_os_str().as_encoded_bytes())?);
    config.global.prefix = FileName::new(job.name.as_bytes())?;
    let node = NodeBuilder::new().config(&config).signal_handling_mode(SignalHandlingMode::Disabled);
    Ok(node.create::<ipc::Service>()?)
}
