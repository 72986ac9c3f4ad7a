//! A thread and a runtime for each worker, and the sharing of connections among them.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;

use super::listener::{Accepted, Incoming};
use super::outbox::Outbox;
use super::record::RequestIds;
use super::upstream::Pool;
use super::{Listener, Role, Snapshot, connection};
use crate::config::Address;
use crate::telemetry::{Fault, METRICS, Tracer};

/// Connections past the limit that get a 503. Any more are closed unanswered.
const MOST_TURNED_AWAY: usize = 256;
/// A request takes four or five turns, so Tokio's 61 would cost a system call for each dozen.
const TASKS_BETWEEN_POLLS: u32 = 512;

/// Dropping this stops the workers, whatever they are doing.
pub struct Workers {
    shared: Arc<Shared>,
    phase: watch::Sender<Phase>,
    _running: watch::Sender<()>,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Phase {
    Accepting,
    NotAccepting,
    /// Open connections are told to go.
    Closing,
}

pub(super) struct Shared {
    pub snapshot: Arc<ArcSwap<Snapshot>>,
    pub tracer: Option<Arc<Tracer>>,
    /// Where plain HTTP is redirected to, unless the config says.
    pub tls_port: Option<u16>,
    /// Responses now ask clients not to reuse their connection.
    pub leaving: AtomicBool,
    phase: watch::Receiver<Phase>,
    /// Open connections, by worker.
    loads: Vec<AtomicUsize>,
    inboxes: Vec<mpsc::UnboundedSender<(Accepted, Role, Slot)>>,
}

/// What the requests of one thread share.
pub(super) struct Worker {
    pub shared: Arc<Shared>,
    pub outbox: Outbox,
    pub pool: Rc<Pool>,
    pub request_ids: RequestIds,
}

/// One connection's place in the count.
pub(super) struct Slot {
    shared: Arc<Shared>,
    worker: usize,
    pub over_limit: bool,
}

impl Workers {
    pub fn start(
        count: usize,
        listeners: Vec<(Role, Listener)>,
        snapshot: Arc<ArcSwap<Snapshot>>,
        tracer: Option<Arc<Tracer>>,
    ) -> io::Result<Self> {
        let (inboxes, receivers): (Vec<_>, Vec<_>) =
            (0..count).map(|_| mpsc::unbounded_channel()).unzip();
        let (phase, running) = (watch::Sender::new(Phase::Accepting), watch::Sender::new(()));
        let tls_port = listeners.iter().find_map(|(role, it)| match (role, &it.address) {
            (Role::Proxy, Address::Tcp(address)) => Some(address.port()),
            _ => None,
        });
        let shared = Arc::new(Shared {
            tls_port,
            snapshot,
            tracer,
            leaving: AtomicBool::new(false),
            phase: phase.subscribe(),
            loads: (0..count).map(|_| AtomicUsize::new(0)).collect(),
            inboxes,
        });
        // The first worker accepts for all, so that shares stay even.
        let mut listeners = Some(listeners);
        for (index, inbox) in receivers.into_iter().enumerate() {
            let (shared, running) = (shared.clone(), running.subscribe());
            let listeners = listeners.take().unwrap_or_default();
            let (report, started) = std::sync::mpsc::channel();
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                let outcome = work(shared, listeners, inbox, running, || drop(report.send(Ok(()))));
                drop(report.send(outcome));
            })?;
            started.recv().map_err(io::Error::other)??;
        }
        Ok(Self { shared, phase, _running: running })
    }

    pub fn stop_accepting(&self) {
        self.phase.send_replace(Phase::NotAccepting);
    }

    /// Keeps serving for `delay`, then waits up to `timeout`. Returns how many did not finish.
    pub async fn drain(&self, delay: Duration, timeout: Duration) -> usize {
        self.shared.leaving.store(true, Ordering::Relaxed);
        tokio::time::sleep(delay).await;
        self.phase.send_replace(Phase::Closing);
        let all_closed = async {
            loop {
                tokio::time::sleep(Duration::from_millis(20)).await;
                if self.shared.open() == 0 {
                    break;
                }
            }
        };
        tokio::time::timeout(timeout, all_closed).await.map_or_else(|_| self.shared.open(), |()| 0)
    }
}

fn work(
    shared: Arc<Shared>,
    listeners: Vec<(Role, Listener)>,
    mut inbox: mpsc::UnboundedReceiver<(Accepted, Role, Slot)>,
    mut running: watch::Receiver<()>,
    started: impl FnOnce(),
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .event_interval(TASKS_BETWEEN_POLLS)
        .build_local(Default::default())?;
    runtime.block_on(async {
        for (role, listener) in listeners {
            spawn_local(accept(listener.register()?, role, shared.clone()));
        }
        let outbox = Outbox::start();
        let pool = Pool::start(outbox.clone());
        let worker = Rc::new(Worker { shared, outbox, pool, request_ids: RequestIds::new() });
        spawn_local(async move {
            while let Some((accepted, role, slot)) = inbox.recv().await {
                spawn_local(connection::serve(worker.clone(), accepted, role, slot));
            }
        });
        started();
        drop(running.changed().await);
        Ok(())
    })
}

async fn accept(incoming: Incoming, role: Role, shared: Arc<Shared>) {
    let serve = async {
        loop {
            match incoming.accept().await {
                Ok(accepted) => shared.dispatch(accepted, role),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !Fault::out_of_descriptors(&error) {
                        tracing::warn!(%error, "cannot accept a connection");
                    }
                    // Trying again at once would spin.
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    };
    tokio::select! {
        () = serve => {}
        () = shared.reached(Phase::NotAccepting) => {}
    }
    // Closing the listener would reset these, though their clients believe that they are connected.
    while let Some(accepted) = incoming.accept_waiting() {
        shared.dispatch(accepted, role);
    }
}

impl Shared {
    pub async fn reached(&self, phase: Phase) {
        drop(self.phase.clone().wait_for(|now| *now >= phase).await);
    }

    fn open(&self) -> usize {
        self.loads.iter().map(|load| load.load(Ordering::Relaxed)).sum()
    }

    fn dispatch(self: &Arc<Self>, accepted: Accepted, role: Role) {
        let (open, limit) = (self.open(), self.snapshot.load().limits.connections as usize);
        if open >= limit {
            METRICS.connections_cut.with_label_values(&["too_many_connections"]).inc();
        }
        let workers = self.loads.iter().zip(&self.inboxes).enumerate();
        let least_busy = workers.min_by_key(|(_, (load, _))| load.load(Ordering::Relaxed));
        if let Some((worker, (load, inbox))) =
            least_busy.filter(|_| open < limit + MOST_TURNED_AWAY)
        {
            load.fetch_add(1, Ordering::Relaxed);
            METRICS.connections.inc();
            let slot = Slot { shared: self.clone(), worker, over_limit: open >= limit };
            drop(inbox.send((accepted, role, slot)));
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        METRICS.connections.dec();
        if let Some(load) = self.shared.loads.get(self.worker) {
            load.fetch_sub(1, Ordering::Relaxed);
        }
    }
}
