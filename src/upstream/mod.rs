//! Connections to the upstream.
