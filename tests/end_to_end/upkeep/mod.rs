//! Notifications, sinks, retention and backups.
