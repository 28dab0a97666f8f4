//! Submits signed scores to a Rekor transparency log.
