//! The owner of settings, of the reactor's thread, and of what must be closed together.

use std::sync::{Arc, Weak};
use std::{fmt, mem};

use super::{ContextBuilder, domain};
use crate::error::{Error, Result};
use crate::reactor::thread::ReactorThread;
use crate::ring::Ring;
use crate::sys::process::per_process::PerProcess;
use crate::transport::context::settings::Settings;
use crate::transport::socket::routes::PeerReactors;

/// Makes listeners and connections that share settings and one reactor. Clones are the same context.
///
/// [`Listener::bind`](crate::Listener::bind) and [`Connection::connect`](crate::Connection::connect) use a
/// default context that lasts as long as the process. Dropping a context closes nothing; [`Context::close`] does. In a forked child a context
/// keeps its settings and starts empty.
///
/// ```
/// let context = shmpipe::Context::new();
/// let listener = context.listen(shmpipe::Address::unique())?;
/// let mut client = context.connect(listener.address())?;
/// context.join();
/// assert!(matches!(client.recv(), Err(shmpipe::Error::Closed)));
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone)]
pub struct Context(Arc<Inner>);

struct Inner {
    settings: Settings,
    state: PerProcess<State>,
    peer_reactors: PeerReactors,
}

#[derive(Default)]
struct State {
    closed: bool,
    closables: Vec<Weak<dyn Closable>>,
    thread: Option<Arc<ReactorThread>>,
}

/// What ends with its context.
pub(in crate::transport) trait Closable: Send + Sync {
    fn close(&self);
}

impl Context {
    /// A context with the default settings.
    pub fn new() -> Self {
        Self::with_settings(Self::builder().unchecked())
    }

    /// Starts from the default settings.
    pub fn builder() -> ContextBuilder {
        ContextBuilder::default()
    }

    fn with_settings(settings: Settings) -> Self {
        Self(Arc::new(Inner { settings, state: PerProcess::new(), peer_reactors: PeerReactors::new() }))
    }

    pub(crate) fn global() -> Self {
        static GLOBAL: PerProcess<Context> = PerProcess::new();
        GLOBAL.lock().clone()
    }

    /// Tries whether shared memory works here with these settings. The error says why it does not.
    pub fn probe(&self) -> Result<()> {
        let settings = self.settings();
        Ring::with_backing(settings.inbox_capacity, settings.backing)?.consumer().map(drop)
    }

    /// A short text to give to a remote context's [`Context::can_reach`]. It names the protocol version,
    /// this boot of the kernel and the network namespace.
    pub fn domain_descriptor(&self) -> Result<String> {
        domain::descriptor()
    }

    /// Whether abstract names bound in the context that gave `descriptor` can be reached from here.
    pub fn can_reach(&self, descriptor: &str) -> bool {
        domain::descriptor().is_ok_and(|own| own == descriptor)
    }

    /// Closes every listener and connection of this context. Blocked calls and queued callbacks end
    /// with [`Error::Closed`], and so does anything that is tried later.
    pub fn close(&self) {
        let mut state = self.0.state.lock();
        state.closed = true;
        let (closables, thread) = (mem::take(&mut state.closables), state.thread.clone());
        drop(state);
        closables.iter().filter_map(Weak::upgrade).for_each(|closable| closable.close());
        thread.inspect(|thread| thread.stop());
    }

    /// Closes the context, and waits until its callbacks have run and its thread has ended. Inside a
    /// callback it only closes.
    pub fn join(&self) {
        self.close();
        let thread = self.0.state.lock().thread.clone();
        thread.inspect(|thread| thread.join());
    }

    #[inline]
    pub(crate) fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.0.state.lock().closed
    }

    pub(in crate::transport) fn peer_reactors(&self) -> &PeerReactors {
        &self.0.peer_reactors
    }

    pub(in crate::transport) fn close_with_context(&self, closable: Weak<dyn Closable>) -> Result<()> {
        let mut state = self.0.state.lock();
        if state.closed {
            return Err(Error::Closed);
        }
        // Pruned only when full, and then given room to double, so each entry pays a constant share.
        if state.closables.len() == state.closables.capacity() {
            state.closables.retain(|closable| closable.strong_count() > 0);
            let live = state.closables.len();
            state.closables.reserve(live);
        }
        state.closables.push(closable);
        Ok(())
    }

    /// The thread that runs this context's callbacks, started on first use.
    pub(in crate::transport) fn reactor_thread(&self) -> Result<Arc<ReactorThread>> {
        let mut state = self.0.state.lock();
        match &state.thread {
            Some(thread) => Ok(thread.clone()),
            None if state.closed => Err(Error::Closed),
            None => Ok(state.thread.insert(ReactorThread::start(self.settings().reactor_tuning())?).clone()),
        }
    }
}

impl ContextBuilder {
    /// Checks the settings and makes the context. It starts no thread and keeps no descriptor.
    pub fn build(self) -> Result<Context> {
        self.checked().map(Context::with_settings)
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.thread.iter().for_each(|thread| thread.stop());
    }
}

impl Default for Context {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Context").field(self.settings()).finish()
    }
}
