//! Lets a client's small requests and replies use the memory of its earlier ones.

const LARGEST: usize = 256;
const MOST: usize = 128;

/// Empty buffers.
#[derive(Default)]
pub(super) struct Buffers {
    spare: Vec<Vec<u8>>,
    footprint: usize,
}

impl Buffers {
    #[inline]
    pub fn take(&mut self) -> Vec<u8> {
        let buffer = self.spare.pop().unwrap_or_default();
        self.footprint -= buffer.capacity();
        buffer
    }

    #[inline]
    pub fn give_back(&mut self, mut buffer: Vec<u8>) {
        if (1..=LARGEST).contains(&buffer.capacity()) && self.spare.len() < MOST {
            buffer.clear();
            self.footprint += buffer.capacity();
            self.spare.push(buffer);
        }
    }

    pub fn footprint(&self) -> usize {
        self.footprint + self.spare.capacity() * size_of::<Vec<u8>>()
    }
}
