//! The policy file and the policy store.
