//! Sends digests of what changed to webhooks.
