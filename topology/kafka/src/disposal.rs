//! Closing a client waits on the brokers with no time-out, and must not keep a task from starting over.

use std::ops::Deref;
use std::time::Duration;

const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// Drops its value on another thread, and leaves it to that thread if it takes long.
pub struct Disposable<T: Send + 'static>(Option<T>);

impl<T: Send> From<T> for Disposable<T> {
    fn from(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T: Send> Deref for Disposable<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only drop takes the value")
    }
}

impl<T: Send> Drop for Disposable<T> {
    fn drop(&mut self) {
        let value = self.0.take();
        let (done, closed) = std::sync::mpsc::channel::<()>();
        let close = move || {
            drop(value);
            // Dropping the sender is what wakes the thread that waits.
            drop(done);
        };
        let _ = std::thread::Builder::new().name("kafka-close".into()).spawn(close);
        if closed.recv_timeout(CLOSE_TIMEOUT) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!("a Kafka client is slow to close, and is left behind");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Stuck;

    impl Drop for Stuck {
        fn drop(&mut self) {
            std::thread::sleep(100 * CLOSE_TIMEOUT);
        }
    }

    #[test]
    fn a_client_that_never_closes_holds_up_no_one() {
        let started = std::time::Instant::now();
        drop(Disposable::from(Stuck));
        assert!((CLOSE_TIMEOUT..10 * CLOSE_TIMEOUT).contains(&started.elapsed()));
    }
}
