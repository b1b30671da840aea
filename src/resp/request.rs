//! A request: a canonical array of bulk strings, and where its arguments lie in it.

use super::value::{write_bulk, write_header};

/// One argument's place in its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub start: u32,
    pub end: u32,
}

/// The bytes are always canonical RESP, so any server reads the same arguments from them.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) spans: &'a [Span],
}

impl<'a> Request<'a> {
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// The number of arguments, the command's name included.
    pub fn count(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        let span = self.spans.get(index)?;
        self.bytes.get(span.start as usize..span.end as usize)
    }

    /// The argument at `index`; empty if there is none.
    #[inline]
    pub fn arg(self, index: usize) -> &'a [u8] {
        self.get(index).unwrap_or_default()
    }

    /// Whether the argument at `index` is `keyword`. Redis compares keywords as C strings, in
    /// any case, so it ignores whatever follows a NUL.
    pub fn is(self, index: usize, keyword: &str) -> bool {
        let arg = self.arg(index);
        matches!(arg.get(keyword.len()), None | Some(0))
            && arg
                .get(..keyword.len())
                .is_some_and(|word| word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    /// The arguments from `first` on.
    pub fn args_from(self, first: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        (first..self.count()).map(move |index| self.arg(index))
    }
}

/// A request that outlives the buffer it was read from.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct OwnedRequest {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedRequest {
    pub fn from_args<A: AsRef<[u8]>>(args: &[A]) -> Self {
        Self::of(args.iter())
    }

    /// Takes the memory that it needs at once, and no more.
    pub fn of<A: AsRef<[u8]>>(args: impl Iterator<Item = A> + Clone) -> Self {
        let (count, size) = args.clone().fold((0, 0), |(count, size), arg| {
            let length = arg.as_ref().len();
            (count + 1, size + header_size(length) + length + 2)
        });
        let mut bytes = Vec::with_capacity(header_size(count) + size);
        let mut spans = Vec::with_capacity(count);
        write_header(&mut bytes, b'*', count);
        for arg in args {
            write_bulk(&mut bytes, arg.as_ref());
            let end = bytes.len() - 2;
            spans.push(Span {
                start: (end - arg.as_ref().len()) as u32,
                end: end as u32,
            });
        }
        Self { bytes, spans }
    }

    /// Becomes `request`, in the memory that it has if that is enough.
    #[inline]
    pub fn copy(&mut self, request: Request<'_>) {
        self.bytes.clear();
        self.spans.clear();
        self.bytes.reserve_exact(request.bytes.len());
        self.spans.reserve_exact(request.spans.len());
        self.bytes.extend_from_slice(request.bytes);
        self.spans.extend_from_slice(request.spans);
    }

    /// Becomes `request`, with `prefix` before the arguments at `indexes`, which ascend. It keeps its
    /// memory from one use to the next.
    #[inline]
    pub fn copy_with_prefix(&mut self, request: Request<'_>, indexes: &[u32], prefix: &[u8]) {
        self.bytes.clear();
        self.spans.clear();
        self.bytes
            .reserve(request.bytes.len() + indexes.len() * (prefix.len() + 2));
        self.spans.reserve(request.spans.len());
        let (mut indexes, mut copied, mut shift) = (indexes.iter().peekable(), 0, 0);
        for (index, span) in request.spans.iter().enumerate() {
            let mut start = span.start + shift;
            if indexes.next_if(|at| **at as usize == index).is_some() {
                let length = (span.end - span.start) as usize;
                self.bytes.extend_from_slice(
                    &request.bytes[copied..span.start as usize - header_size(length)],
                );
                write_header(&mut self.bytes, b'$', prefix.len() + length);
                (start, copied) = (self.bytes.len() as u32, span.start as usize);
                self.bytes.extend_from_slice(prefix);
                shift = self.bytes.len() as u32 - span.start;
            }
            self.spans.push(Span {
                start,
                end: span.end + shift,
            });
        }
        self.bytes.extend_from_slice(&request.bytes[copied..]);
    }

    pub fn as_request(&self) -> Request<'_> {
        Request {
            bytes: &self.bytes,
            spans: &self.spans,
        }
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        size_of::<Self>() + self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }
}

/// The length of a line such as `$12` and its line break.
#[inline]
fn header_size(number: usize) -> usize {
    number.checked_ilog10().unwrap_or(0) as usize + 4
}

impl From<Request<'_>> for OwnedRequest {
    fn from(request: Request<'_>) -> Self {
        Self {
            bytes: request.bytes.to_vec(),
            spans: request.spans.to_vec(),
        }
    }
}
