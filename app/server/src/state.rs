//! What all requests and scheduled tasks share.

use crate::access::Authenticator;
use crate::audit_log::AuditLog;
use anyhow::Result;
use proofline_schemas::RequestId;
use proofline_service::Instance;
use proofline_service::binaries::RichGraphCache;
use proofline_service::config::ServeSettings;
use proofline_service::fleet::FleetIndex;
use proofline_worker::Monitor;
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

pub struct Server {
    /// For the tenant that the server was started with. Each request has one for its caller's.
    pub instance: Instance,
    pub authenticator: Authenticator,
    pub audit_log: AuditLog,
    pub fleet: FleetIndex,
    pub richgraphs: RichGraphCache,
    /// The requests whose images have not yet been looked at for feeds that they need, each with its tenant.
    pub awaiting_feeds: Mutex<BTreeMap<RequestId, String>>,
    pub monitor: Monitor,
    is_stopping: AtomicBool,
}

impl Server {
    pub fn new(instance: Instance, monitor: Monitor) -> Result<Self> {
        Ok(Self {
            authenticator: Authenticator::new(&instance)?,
            audit_log: AuditLog::open(&instance)?,
            fleet: FleetIndex::default(),
            richgraphs: RichGraphCache::default(),
            awaiting_feeds: Mutex::default(),
            monitor,
            is_stopping: AtomicBool::new(false),
            instance,
        })
    }

    pub fn settings(&self) -> &ServeSettings {
        &self.instance.config.serve
    }

    pub fn begin_stopping(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }
}
