//! Puts the preamble before a script. The result is the same for every namespace, so all share
//! one script at the upstream.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

use bstr::ByteSlice;

use crate::catalog::Catalog;
use crate::hash::sha1;

/// Lua allows a function 200 locals, and the preamble takes three.
const MOST_LOCALS: usize = 190;

/// A script's SHA1.
pub type Digest = [u8; 20];

pub fn digest_of(text: &[u8]) -> Digest {
    sha1(text)
}

/// Reads a SHA1 as `EVALSHA` does, in either case.
pub fn digest_in(word: &[u8]) -> Option<Digest> {
    let mut digest = Digest::default();
    hex::decode_to_slice(word, &mut digest).ok()?;
    Some(digest)
}

/// A client's script, as the upstream gets it.
pub struct Script {
    /// Of the client's own text.
    pub digest: Digest,
    pub real_text: Vec<u8>,
    pub real_digest: String,
    /// Of the command table that it holds.
    table_version: u64,
    /// Where `real_text` has the client's own text.
    own_parts: OwnParts,
}

/// The line with `#!lua`, and the rest.
type OwnParts = [Range<usize>; 2];

impl Script {
    pub fn new(digest: Digest, text: &[u8], catalog: &Catalog) -> Self {
        let (real_text, own_parts) = with_preamble(text, catalog);
        Self {
            digest,
            real_digest: hex::encode(digest_of(&real_text)),
            real_text,
            table_version: catalog.lua_version(),
            own_parts,
        }
    }

    /// A script from outside every namespace.
    pub(super) fn as_it_is(digest: Digest, text: &[u8]) -> Self {
        Self {
            digest,
            real_digest: hex::encode(digest),
            real_text: text.into(),
            table_version: 0,
            own_parts: [0..0, 0..text.len()],
        }
    }

    pub fn is_current(&self, catalog: &Catalog) -> bool {
        self.table_version == catalog.lua_version()
    }

    /// The same script, with this table in its preamble.
    pub fn renewed(&self, catalog: &Catalog) -> Self {
        let parts = self.own_parts.clone().map(|part| &self.real_text[part]);
        Self::new(self.digest, &parts.concat(), catalog)
    }

    pub fn footprint(&self) -> usize {
        self.real_text.len() + 384
    }
}

/// The preamble takes no line of its own, and follows `#!lua`, so line numbers and flags hold.
fn with_preamble(text: &[u8], catalog: &Catalog) -> (Vec<u8>, OwnParts) {
    static PREAMBLE: LazyLock<String> = LazyLock::new(|| {
        let lines = include_str!("preamble.lua").lines().map(str::trim);
        let code: Vec<_> = lines
            .filter(|line| !line.is_empty() && !line.starts_with("--"))
            .collect();
        code.join(" ")
    });
    let (shebang, body) = match (text.starts_with(b"#!"), text.find_byte(b'\n')) {
        (false, _) => text.split_at(0),
        (true, Some(end)) => text.split_at(end + 1),
        // It has no code, and every server refuses it.
        (true, None) => return (text.into(), [0..text.len(), 0..0]),
    };
    let preamble = (PREAMBLE.replace("SHORTCUTS", &shortcuts(body, catalog)))
        .replace("COMMANDS", &format!("'{}'", catalog.for_lua()));
    // A function of its own gives the body all 200, but changes the errors about its end.
    let names = body.find_iter("local").count() + body.find_iter(",").count();
    let (open, close) = match names + 4 * body.find_iter("for").count() > MOST_LOCALS {
        // `...` takes one of them.
        true if body.contains_str("...") => (" return (function(...) ", "\nend)()"),
        true => (" return (function() ", "\nend)()"),
        false => (" ", ""),
    };
    // The settings of the server's own cjson last, and are everyone's.
    let json = match body.contains_str("cjson") {
        true => " local cjson = cjson.new()",
        false => "",
    };
    let opening =
        format!("local redis = (function() {preamble} end)(){json} local server = redis;{open}");
    let real_text = [shebang, opening.as_bytes(), body, close.as_bytes()].concat();
    let start = shebang.len() + opening.len();
    (real_text, [0..shebang.len(), start..start + body.len()])
}

/// A Lua table of the simple commands whose names stand in quotes in `body`, as they are spelled.
fn shortcuts(body: &[u8], catalog: &Catalog) -> String {
    const MOST: usize = 64;
    let mut found = BTreeMap::new();
    for word in body.split(|byte| b"'\"".contains(byte)) {
        if let Some(shortcut) = catalog
            .find(word)
            .and_then(|command| command.lua_shortcut())
            && found.len() < MOST
        {
            found.insert(word.as_bstr(), shortcut);
        }
    }
    let entries = found
        .iter()
        .map(|(name, shortcut)| format!("['{name}']={shortcut},"));
    format!("{{{}}}", entries.collect::<String>())
}
