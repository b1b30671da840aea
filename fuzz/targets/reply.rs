//! The reply scanner: cutting the input changes nothing, and a frame's elements lie within it.
#![no_main]

use libfuzzer_sys::fuzz_target;
use respgate::internals::resp::{Frame, Scanner};

/// Where the replies in `input` end, and whether it ended in one that is not RESP.
fn scan(input: &[u8], piece: usize, skips_nested_pushes: bool) -> (Vec<usize>, bool) {
    let (mut scanner, mut ends) = (Scanner::default(), Vec::new());
    scanner.skips_nested_pushes = skips_nested_pushes;
    let (mut start, mut end) = (0, 0);
    loop {
        let Ok(scanned) = scanner.scan(&input[start..end]) else {
            return (ends, true);
        };
        start += scanned.taken;
        if scanned.complete {
            ends.push(start);
        } else if end == input.len() {
            return (ends, false);
        } else {
            end = input.len().min(end + piece);
        }
    }
}

fuzz_target!(|input: &[u8]| {
    for skips in [false, true] {
        let whole = scan(input, input.len(), skips);
        assert_eq!(scan(input, 1, skips), whole);
        let frame = Frame(&input[..whole.0.first().copied().unwrap_or(0)]);
        let elements = frame.elements().into_iter().flatten();
        assert!(elements.map(|element| element.0.len()).sum::<usize>() <= frame.0.len());
        assert!(frame.text().is_none() || frame.error().is_none());
    }
});
