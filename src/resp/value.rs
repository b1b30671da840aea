//! Replies that the proxy makes itself, encoded in the client's version of the protocol.
//!
//! redis-protocol's frames are tied to one version, hold errors as UTF-8 and cannot embed bytes
//! that are already encoded; these replies need all three.

/// A version of RESP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// A reply of the proxy's own.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Status(&'static str),
    /// The whole message, from its code (`ERR`) on.
    Error(Vec<u8>),
    Integer(i64),
    Double(f64),
    Bulk(Vec<u8>),
    /// Text for people: a verbatim string in RESP3.
    Text(Vec<u8>),
    Null,
    NullArray,
    Array(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    Map(Vec<(Value, Value)>),
    /// Bytes that are RESP already.
    Encoded(Vec<u8>),
}

impl Value {
    pub const OK: Self = Self::Status("OK");

    /// No reply at all.
    pub const NOTHING: Self = Self::Encoded(Vec::new());

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(bytes.as_ref().to_vec())
    }

    pub fn error(message: impl Into<Vec<u8>>) -> Self {
        Self::Error(message.into())
    }

    pub fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    /// An array of bulk strings.
    pub fn strings(items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::Array(items.into_iter().map(Self::bulk).collect())
    }

    /// A map with names as its keys.
    pub fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, Value)>) -> Self {
        let named = |(name, value)| (Self::bulk(name), value);
        Self::Map(fields.into_iter().map(named).collect())
    }

    /// No encoding of it is longer, but for a huge double.
    pub fn size_bound(&self) -> usize {
        /// A type byte, a number, `txt:` and two line breaks.
        const FRAMING: usize = 30;
        let both = |(key, value): &(Self, Self)| key.size_bound() + value.size_bound();
        match self {
            Self::Encoded(bytes) => bytes.len(),
            Self::Status(text) => text.len() + 3,
            Self::Error(bytes) | Self::Bulk(bytes) | Self::Text(bytes) => FRAMING + bytes.len(),
            Self::Array(items) | Self::Set(items) | Self::Push(items) => {
                FRAMING + items.iter().map(Self::size_bound).sum::<usize>()
            }
            Self::Map(pairs) => FRAMING + pairs.iter().map(both).sum::<usize>(),
            Self::Integer(_) | Self::Double(_) | Self::Null | Self::NullArray => FRAMING,
        }
    }

    pub fn encoded(&self, protocol: Protocol) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(protocol, &mut out);
        out
    }

    pub fn write(&self, protocol: Protocol, out: &mut Vec<u8>) {
        let resp3 = protocol == Protocol::Resp3;
        match self {
            Self::Status(text) => write_line(out, b'+', text.as_bytes()),
            Self::Error(message) => write_error(out, message),
            Self::Integer(number) => write_header(out, b':', *number),
            Self::Double(number) if resp3 => write_line(out, b',', number.to_string().as_bytes()),
            Self::Double(number) => write_bulk(out, number.to_string().as_bytes()),
            Self::Text(text) if resp3 => {
                write_header(out, b'=', text.len() + 4);
                out.extend([b"txt:", text.as_slice(), b"\r\n"].concat());
            }
            Self::Bulk(bytes) | Self::Text(bytes) => write_bulk(out, bytes),
            Self::Null | Self::NullArray if resp3 => out.extend(b"_\r\n"),
            Self::Null => out.extend(b"$-1\r\n"),
            Self::NullArray => out.extend(b"*-1\r\n"),
            Self::Array(items) | Self::Set(items) | Self::Push(items) => {
                let kind = match self {
                    Self::Set(_) if resp3 => b'~',
                    Self::Push(_) if resp3 => b'>',
                    _ => b'*',
                };
                write_header(out, kind, items.len());
                items.iter().for_each(|item| item.write(protocol, out));
            }
            Self::Map(pairs) => {
                write_map_header(out, pairs.len(), protocol);
                for (key, value) in pairs {
                    key.write(protocol, out);
                    value.write(protocol, out);
                }
            }
            Self::Encoded(bytes) => out.extend(bytes),
        }
    }
}

pub fn write_header(out: &mut Vec<u8>, kind: u8, number: impl itoa::Integer) {
    write_line(out, kind, itoa::Buffer::new().format(number).as_bytes());
}

pub fn write_map_header(out: &mut Vec<u8>, pairs: usize, protocol: Protocol) {
    match protocol {
        Protocol::Resp2 => write_header(out, b'*', pairs * 2),
        Protocol::Resp3 => write_header(out, b'%', pairs),
    }
}

pub fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    write_header(out, b'$', bytes.len());
    out.extend(bytes);
    out.extend(b"\r\n");
}

pub fn write_command(out: &mut Vec<u8>, args: &[&[u8]]) {
    write_header(out, b'*', args.len());
    args.iter().for_each(|arg| write_bulk(out, arg));
}

/// Line breaks become spaces, so that a client's text in a message cannot forge a reply.
pub fn write_error(out: &mut Vec<u8>, message: &[u8]) {
    out.push(b'-');
    out.extend(message.iter().map(|byte| match byte {
        b'\r' | b'\n' => b' ',
        other => *other,
    }));
    out.extend(b"\r\n");
}

fn write_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend(text);
    out.extend(b"\r\n");
}
