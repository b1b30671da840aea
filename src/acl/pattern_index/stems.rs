//! A radix tree that holds each glob under its stem, its literal beginning. A search costs a few
//! steps along the name, however many globs there are.

use std::ops::Range;

use crate::acl::glob::{glob_matches, split_stem};

/// Globs, each with a value.
pub struct ByStem<T> {
    /// The root comes first.
    nodes: Vec<Node>,
    /// For each node, its children by their first byte; 0 where there is none.
    children: Vec<u32>,
    entries: Vec<(Tail, T)>,
}

/// A label is compared in one step, as a machine word. Longer runs take a chain of nodes.
const LONGEST_LABEL: usize = size_of::<u64>();

struct Node {
    /// The bytes that follow the one that led here, and a mask over them.
    label: u64,
    mask: u64,
    label_length: usize,
    entries: Range<usize>,
    lowest_byte: u8,
    children: Range<usize>,
}

/// What a glob asks of the name behind its literal beginning.
enum Tail {
    Nothing,
    Anything,
    Glob(Box<[u8]>),
}

impl<T> ByStem<T> {
    pub fn new<G: AsRef<[u8]>>(globs: impl IntoIterator<Item = (G, T)>) -> Self {
        let split = |(glob, value): (G, T)| {
            let (literal, tail) = split_literal(glob.as_ref());
            (literal, (tail, value))
        };
        let mut sorted: Vec<_> = globs.into_iter().map(split).collect();
        sorted.sort_by(|a, b| a.0.cmp(&b.0));
        let (literals, entries): (Vec<_>, _) = sorted.into_iter().unzip();
        let mut index = Self {
            nodes: Vec::new(),
            children: Vec::new(),
            entries,
        };
        // The nodes to build, in the order of their numbers: their literals, and their depth.
        let mut planned = Vec::from_iter((!literals.is_empty()).then_some((0..literals.len(), 0)));
        while let Some((range, depth)) = planned.get(index.nodes.len()).cloned() {
            let node = index.build_node(&literals, range, depth, &mut planned);
            index.nodes.push(node);
        }
        index
    }

    fn build_node(
        &mut self,
        literals: &[Vec<u8>],
        range: Range<usize>,
        depth: usize,
        planned: &mut Vec<(Range<usize>, usize)>,
    ) -> Node {
        let (first, last) = (
            &literals[range.start][depth..],
            &literals[range.end - 1][depth..],
        );
        let pairs = first.iter().zip(last).take(LONGEST_LABEL);
        let shared = pairs.take_while(|(a, b)| a == b).count();
        let label = first_word(&first[..shared]);

        let depth = depth + shared;
        let ending_here = literals[range.clone()].partition_point(|text| text.len() == depth);
        let mut next = range.start + ending_here;
        let longer = &literals[next..range.end];
        let lowest_byte = longer.first().map_or(0, |text| text[depth]);
        let table = self.children.len();
        for branch in longer.chunk_by(|a, b| a[depth] == b[depth]) {
            let slot = table + usize::from(branch[0][depth] - lowest_byte);
            self.children.resize(slot, 0);
            self.children.push(planned.len() as u32);
            planned.push((next..next + branch.len(), depth + 1));
            next += branch.len();
        }
        Node {
            label,
            mask: first_word(&[u8::MAX; LONGEST_LABEL][..shared]),
            label_length: shared,
            entries: range.start..range.start + ending_here,
            lowest_byte,
            children: table..self.children.len(),
        }
    }

    /// Calls `accept` with the value of each glob that matches `name`, until it returns true.
    #[inline]
    pub fn any(&self, name: &[u8], mut accept: impl FnMut(&T) -> bool) -> bool {
        let Some(mut node) = self.nodes.first() else {
            return false;
        };
        let mut rest = name;
        loop {
            if node.label_length > 0 {
                match rest.get(node.label_length..) {
                    Some(later) if first_word(rest) & node.mask == node.label => rest = later,
                    _ => return false,
                }
            }
            if !node.entries.is_empty() {
                for (tail, value) in &self.entries[node.entries.clone()] {
                    let matches = match tail {
                        Tail::Nothing => rest.is_empty(),
                        Tail::Anything => !name.is_empty(),
                        Tail::Glob(glob) => glob_matches(glob, rest),
                    };
                    if matches && accept(value) {
                        return true;
                    }
                }
            }
            let [byte, later @ ..] = rest else {
                return false;
            };
            let slot = node.children.start + usize::from(byte.wrapping_sub(node.lowest_byte));
            if slot >= node.children.end || self.children[slot] == 0 {
                return false;
            }
            (node, rest) = (&self.nodes[self.children[slot] as usize], later);
        }
    }
}

/// The first eight bytes, with zeros for those that are missing.
#[inline]
fn first_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => (bytes.iter().rev()).fold(0, |word, byte| word << 8 | u64::from(*byte)),
    }
}

fn split_literal(glob: &[u8]) -> (Vec<u8>, Tail) {
    let (literal, rest) = split_stem(glob);
    let tail = match rest {
        [] => Tail::Nothing,
        _ if rest.iter().all(|byte| *byte == b'*') => Tail::Anything,
        _ => Tail::Glob(rest.into()),
    };
    (literal, tail)
}
