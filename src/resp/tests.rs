use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use redis_protocol::resp2::{decode::decode, types::OwnedFrame, types::Resp2Frame};

use super::parser::ProtocolError;
use super::*;

const LIMITS: ParseLimits = ParseLimits {
    arguments: 2_000_000,
    bulk_bytes: 1 << 20,
};

type Args = Vec<Vec<u8>>;

/// Parses `input` as it arrives in pieces of `piece` bytes.
fn parse_all(input: &[u8], piece: usize, limits: ParseLimits) -> Result<Vec<Args>, ProtocolError> {
    let (mut parser, mut requests) = (Parser::default(), Vec::new());
    let (mut start, mut end) = (0, 0);
    loop {
        match parser.parse(&input[start..end], limits)? {
            Parsed::Incomplete if end == input.len() => return Ok(requests),
            Parsed::Incomplete => {
                end = input.len().min(end + piece);
                continue;
            }
            Parsed::Nothing(taken) => start += taken,
            Parsed::Request(request, taken) => {
                let args: Args = request.args_from(0).map(<[u8]>::to_vec).collect();
                assert_eq!(second_opinion(request.bytes()), args);
                requests.push(args);
                start += taken;
            }
        }
        parser.advance();
    }
}

fn second_opinion(bytes: &[u8]) -> Args {
    let Ok(Some((OwnedFrame::Array(items), taken))) = decode(bytes) else {
        panic!("not an array: {bytes:?}");
    };
    assert_eq!(taken, bytes.len());
    let bulk = |item: &OwnedFrame| item.as_bytes().unwrap().to_vec();
    items.iter().map(bulk).collect()
}

/// The lengths of the replies in `input`, as it arrives in pieces of `piece` bytes.
fn scan_all(input: &[u8], piece: usize) -> Result<Vec<usize>, BadReply> {
    let (mut scanner, mut lengths) = (Scanner::default(), Vec::new());
    let (mut reply_start, mut start, mut end) = (0, 0, 0);
    loop {
        let scanned = scanner.scan(&input[start..end])?;
        start += scanned.taken;
        if scanned.complete {
            lengths.push(start - reply_start);
            reply_start = start;
        } else if end == input.len() {
            return Ok(lengths);
        } else {
            end = input.len().min(end + piece);
        }
    }
}

#[test]
fn empty_requests_ask_for_nothing() {
    assert_eq!(parse_all(b"\r\n*0\r\n*-1\r\n \n", 1, LIMITS), Ok(vec![]));
}

#[test]
fn inline_commands_are_unquoted_and_encoded_anew() {
    let parsed = parse_all(b"set a\"b c\" \"\\x41\\n\" 'it\\'s'\n", 3, LIMITS).unwrap();
    assert_eq!(parsed, [[&b"set"[..], b"ab c", b"A\n", b"it's"]]);
}

#[test]
fn malformed_requests_name_their_fault() {
    let cases: [(&[u8], _); 9] = [
        (b"*\nT\r", ProtocolError::ArrayLength),
        (b"*1\r\n*1\r\n", ProtocolError::ExpectedBulk(b'*')),
        (b"*+3\r\n", ProtocolError::ArrayLength),
        (b"*1\n$4\n", ProtocolError::ArrayLength),
        (b"*1\r\n$03\r\n", ProtocolError::BulkLength),
        (b"*1\r\n$-1\r\n", ProtocolError::BulkLength),
        (b"*1\r\n$1\r\naxx", ProtocolError::LineEnd),
        (b"*1\r\n$1048577\r\n", ProtocolError::BulkTooLong),
        (b"get \"a\r\n", ProtocolError::Quotes),
    ];
    for (input, error) in cases {
        assert_eq!(parse_all(input, 1, LIMITS), Err(error));
        assert_eq!(parse_all(input, input.len(), LIMITS), Err(error));
    }
    let endless = parse_all(&[b'a'; 70_000], 999, LIMITS);
    assert_eq!(endless, Err(ProtocolError::InlineTooLong));
}

#[test]
fn keywords_end_at_a_nul_as_they_do_for_redis() {
    let request = OwnedRequest::from_args(&["StOrE\0x", "stores", "stor"]);
    let matches = [0, 1, 2, 3].map(|index| request.as_request().is(index, "store"));
    assert_eq!(matches, [true, false, false, false]);
}

#[test]
fn deep_nesting_needs_no_stack() {
    let reply = [b"*1\r\n".repeat(100_000), b":1\r\n".to_vec()].concat();
    assert_eq!(scan_all(&reply, 4096), Ok(vec![reply.len()]));
}

#[test]
fn attributes_belong_to_the_reply_behind_them() {
    let reply = b"*2\r\n|1\r\n+a\r\n#t\r\n(12\r\n!2\r\nno\r\n";
    assert_eq!(scan_all(reply, 1), Ok(vec![reply.len()]));
}

#[test]
fn an_error_stays_on_one_line() {
    let encoded = Value::error("ERR a\r\n+OK").encoded(Protocol::Resp2);
    assert_eq!(encoded, b"-ERR a  +OK\r\n");
}

fn wire_bytes() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop::sample::select(&b"*$\r\n\r\n0112-a\" %|"[..]), 0..40)
}

fn values() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::OK),
        Just(Value::Null),
        Just(Value::NullArray),
        any::<i64>().prop_map(Value::Integer),
        wire_bytes().prop_map(Value::Bulk),
        wire_bytes().prop_map(Value::Text),
        wire_bytes().prop_map(Value::Error),
    ];
    leaf.prop_recursive(4, 40, 5, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Value::Array),
            prop::collection::vec(inner.clone(), 0..5).prop_map(Value::Push),
            prop::collection::vec((inner.clone(), inner), 0..3).prop_map(Value::Map),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn requests_survive_any_cut(
        requests in prop::collection::vec(prop::collection::vec(wire_bytes(), 1..14), 1..4),
        piece in 1..30_usize,
    ) {
        let encode = |args: &Args| OwnedRequest::from_args(args).as_request().bytes().to_vec();
        let input: Vec<u8> = requests.iter().flat_map(encode).collect();
        prop_assert_eq!(parse_all(&input, piece, LIMITS), Ok(requests));
    }

    #[test]
    fn noise_reads_the_same_however_it_is_cut(input in wire_bytes()) {
        prop_assert_eq!(parse_all(&input, 1, LIMITS).ok(), parse_all(&input, 99, LIMITS).ok());
        prop_assert_eq!(scan_all(&input, 1), scan_all(&input, 99));
    }

    #[test]
    fn replies_end_where_they_were_written(
        replies in prop::collection::vec(values(), 1..4),
        piece in 1..30_usize,
    ) {
        for protocol in [Protocol::Resp2, Protocol::Resp3] {
            let encoded: Vec<_> = replies.iter().map(|reply| reply.encoded(protocol)).collect();
            let lengths: Vec<_> = encoded.iter().map(Vec::len).collect();
            prop_assert_eq!(scan_all(&encoded.concat(), piece), Ok(lengths));

            let array = Value::Array(replies.clone()).encoded(protocol);
            let elements: Vec<_> = Frame(&array).elements().unwrap().map(|e| e.0).collect();
            prop_assert_eq!(elements, encoded);
        }
    }
}
