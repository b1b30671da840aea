//! ACL LOG, audit records and counters.
