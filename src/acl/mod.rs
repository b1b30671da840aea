//! Users, roles, rules, the file format and the decision.
