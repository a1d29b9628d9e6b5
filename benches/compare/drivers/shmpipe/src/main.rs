//! shmpipe, through its public API and with its default settings.

mod blocking;
mod reactor;

use anyhow::{Result, bail};
use harness::Job;

fn main() -> Result<()> {
    let job = Job::from_args()?;
    match job.case.as_str() {
        "blocking" if job.in_place => harness::run::<blocking::Calls<true>>(&job),
        "blocking" => harness::run::<blocking::Calls<false>>(&job),
        "reactor" => harness::run::<reactor::Callbacks>(&job),
        other => bail!("no case {other:?}: expected blocking or reactor"),
    }
}
