//! RESP2 and RESP3 replies. This decoder is strict, and shares no code with the proxy.

use std::fmt;
use std::io::{self, BufRead, ErrorKind};

use bstr::{BString, ByteSlice};

/// Displays as `OK`, `-ERR text`, `7`, `nil`, `[a b]`, `{key value}`, `~[set]` or `>[push]`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(BString),
    Verbatim(BString),
    /// A double, a boolean or a big number, after its type byte.
    Scalar(char, String),
    /// A null, with its type byte: `$`, `*` or `_`.
    Nil(char),
    Array(Vec<Reply>),
    /// Keys and values in turn.
    Map(Vec<Reply>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
}

impl Reply {
    /// The form in which the command table takes a reply to `COMMAND`.
    pub fn to_json(&self) -> serde_json::Value {
        match self {
            Reply::Array(items) => items.iter().map(Reply::to_json).collect(),
            Reply::Integer(number) => (*number).into(),
            other => other.text().into(),
        }
    }

    pub fn read(input: &mut impl BufRead) -> io::Result<Reply> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let malformed = || -> ! { panic!("malformed reply: {:?}", line.as_bstr()) };
        let Some([kind, rest @ ..]) = line.strip_suffix(b"\r\n") else {
            malformed()
        };
        let (kind, text) = (char::from(*kind), rest.to_str_lossy().into_owned());
        let length = || text.parse::<usize>().unwrap_or_else(|_| malformed());
        let mut items =
            |count| -> io::Result<Vec<Reply>> { (0..count).map(|_| Reply::read(input)).collect() };
        Ok(match kind {
            '+' => Reply::Simple(text),
            '-' => Reply::Error(text),
            ':' => Reply::Integer(text.parse().unwrap_or_else(|_| malformed())),
            ',' | '#' | '(' => Reply::Scalar(kind, text),
            '_' => Reply::Nil(kind),
            '$' | '*' if text == "-1" => Reply::Nil(kind),
            '$' => Reply::Bulk(read_bulk(input, length())?),
            '=' => Reply::Verbatim(read_bulk(input, length())?["txt:".len()..].into()),
            '*' => Reply::Array(items(length())?),
            '%' => Reply::Map(items(2 * length())?),
            '~' => Reply::Set(items(length())?),
            '>' => Reply::Push(items(length())?),
            _ => malformed(),
        })
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Error(_))
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Reply::Nil(_))
    }

    /// Asserts the displayed form.
    #[track_caller]
    pub fn is(&self, expected: &str) {
        assert_eq!(self.to_string(), expected);
    }

    /// Asserts an error that contains `text`.
    #[track_caller]
    pub fn fails(&self, text: &str) {
        assert!(self.is_error_with(text), "expected {text}, got {self}");
    }

    pub fn is_error_with(&self, text: &str) -> bool {
        matches!(self, Reply::Error(message) if message.contains(text))
    }

    /// The displayed form of a reply that is no error.
    #[track_caller]
    pub fn text(&self) -> String {
        assert!(!self.is_error(), "unexpected error: {self}");
        self.to_string()
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Reply::Bulk(bytes) | Reply::Verbatim(bytes) => bytes,
            _ => panic!("expected a string, got {self}"),
        }
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Reply::Integer(number) => *number,
            _ => panic!("expected an integer, got {self}"),
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        match self {
            Reply::Array(items) | Reply::Map(items) | Reply::Set(items) | Reply::Push(items) => {
                items
            }
            _ => panic!("expected an aggregate, got {self}"),
        }
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Reply::to_string).collect()
    }

    #[track_caller]
    pub fn sorted(&self) -> Vec<String> {
        let mut texts = self.texts();
        texts.sort();
        texts
    }

    /// A value of a map, in either protocol.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Reply {
        let mut pairs = self.items().chunks(2);
        match pairs.find(|pair| pair[0].to_string() == name) {
            Some([_, value]) => value,
            _ => panic!("no field {name} in {self}"),
        }
    }
}

fn read_bulk(input: &mut impl BufRead, length: usize) -> io::Result<BString> {
    let mut bytes = vec![0; length + 2];
    input.read_exact(&mut bytes)?;
    assert_eq!(bytes.split_off(length), b"\r\n", "a bulk ends in CRLF");
    Ok(bytes.into())
}

impl fmt::Display for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (open, close) = match self {
            Reply::Simple(text) | Reply::Scalar(_, text) => return out.write_str(text),
            Reply::Error(text) => return write!(out, "-{text}"),
            Reply::Integer(number) => return write!(out, "{number}"),
            Reply::Bulk(bytes) | Reply::Verbatim(bytes) => return write!(out, "{bytes}"),
            Reply::Nil(_) => return out.write_str("nil"),
            Reply::Array(_) => ("[", "]"),
            Reply::Map(_) => ("{", "}"),
            Reply::Set(_) => ("~[", "]"),
            Reply::Push(_) => (">[", "]"),
        };
        write!(out, "{open}{}{close}", self.texts().join(" "))
    }
}
