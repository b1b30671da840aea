//! Sockets, TLS, server URLs and control connections.
