//! The request parser: cutting the input changes nothing, and what it yields is canonical.
#![no_main]

use libfuzzer_sys::fuzz_target;
use respgate::internals::resp::{OwnedRequest, ParseLimits, Parsed, Parser};

/// The requests in `input`, and whether it ended in a protocol error.
fn parse(input: &[u8], piece: usize) -> (Vec<Vec<u8>>, bool) {
    let (mut parser, mut requests) = (Parser::default(), Vec::new());
    let (mut start, mut end) = (0, 0);
    loop {
        match parser.parse(&input[start..end], ParseLimits::BEFORE_LOGIN) {
            Err(_) => return (requests, true),
            Ok(Parsed::Incomplete) if end == input.len() => return (requests, false),
            Ok(Parsed::Incomplete) => {
                end = input.len().min(end + piece);
                continue;
            }
            Ok(Parsed::Nothing(taken)) => start += taken,
            Ok(Parsed::Request(request, taken)) => {
                let encoded = OwnedRequest::from_args(&request.args_from(0).collect::<Vec<_>>());
                assert_eq!(encoded.as_request().bytes(), request.bytes());
                requests.push(request.bytes().to_vec());
                start += taken;
            }
        }
        parser.advance();
    }
}

fuzz_target!(|input: &[u8]| {
    assert_eq!(parse(input, 1), parse(input, input.len()));
});
