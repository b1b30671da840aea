//! A queue of bytes that is filled at the back and taken from the front.

/// A queue of bytes.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    #[inline]
    pub fn filled(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// For encoders, which only append.
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start >= self.bytes.len() {
            self.bytes.clear();
            self.start = 0;
        } else if self.start > self.len() {
            // Moving less than was consumed keeps the total cost linear.
            self.bytes.drain(..self.start);
            self.start = 0;
        }
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        self.bytes.capacity()
    }

    /// The further memory that pushing this many bytes would take.
    #[inline]
    pub fn growth(&self, count: usize) -> usize {
        growth(&self.bytes, count)
    }

    /// Gives back the memory of a buffer that is mostly empty.
    pub fn shrink(&mut self) {
        if self.bytes.len() <= self.bytes.capacity() / 4 {
            self.bytes.shrink_to_fit();
        }
    }
}

/// The further memory that `bytes` would take to hold `count` more.
#[inline]
pub fn growth(bytes: &Vec<u8>, count: usize) -> usize {
    match (bytes.len() + count).checked_sub(bytes.capacity()) {
        None | Some(0) => 0,
        Some(missing) => missing.max(bytes.capacity()),
    }
}
