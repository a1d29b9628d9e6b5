//! shmpipe, through its public API and with its default settings.

mod blocking;
mod broadcast;
mod reactor;

use anyhow::{Result, bail};
use harness::{Job, Workload};

fn main() -> Result<()> {
    let job = Job::from_args()?;
    match job.case.as_str() {
        "blocking" if job.in_place => harness::run::<blocking::Calls<true>>(&job),
        "blocking" => harness::run::<blocking::Calls<false>>(&job),
        "reactor" => harness::run::<reactor::Callbacks>(&job),
        "broadcast" if job.workload == Workload::Echo => harness::run::<broadcast::WithReplies>(&job),
        "broadcast" => harness::fan_out::run::<broadcast::Broadcast<shmpipe::broadcast::Publisher>>(&job),
        "connections" => harness::fan_out::run::<broadcast::Connections>(&job),
        other => bail!("no case {other:?}: expected blocking, reactor, broadcast or connections"),
    }
}
