//! Metrics, the JSON API and the console.
