//! Listeners, workers and shutdown.
