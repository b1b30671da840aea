//! Reads what a server says in `INFO`.

/// The value of one field in the text of a reply.
pub fn info_field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    (info.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}
