//! The PROXY header: once it has been read, the bytes behind it make no difference.
#![no_main]

use libfuzzer_sys::fuzz_target;
use respgate::internals::net::ProxyHeader;

fuzz_target!(|input: &[u8]| {
    if let Ok(Some(header)) = ProxyHeader::parse(input) {
        let longer = [input, b"*1\r\n$4\r\nPING\r\n"].concat();
        assert_eq!(ProxyHeader::parse(&longer).ok().flatten(), Some(header));
    }
});
