//! The runtime that every log shares. A [`Processor`] turns one event into state changes and new events; a [`Task`]
//! runs it on one partition and commits output, state and input offset together.

mod cursors;
mod fault;
mod in_memory;
mod log;
mod processor;
mod restore;
mod state;
mod task;
pub mod testing;
mod topology;

pub use cursors::Cursors;
pub use fault::Fault;
pub use in_memory::InMemoryState;
pub use log::{Commit, Incoming, Lag, Log, LogError, LogExt, Outgoing, Partition, Record, Store, offset_key};
pub use processor::{Processor, Step};
pub use restore::{InputStatus, Restore, RestoredTask, restore};
pub use state::{GroupedStore, StateEntry, StateStore, StateValue};
pub use task::{RetryPolicy, Task, has_parked_events, now_millis};
pub use topology::{KeyKind, ProcessorSpec, Topology, TopologyError};

/// The processors that one process runs, by name.
pub type Processors = std::collections::BTreeMap<String, std::sync::Arc<dyn Processor>>;
