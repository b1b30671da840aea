//! `respgate explain`: decides one request offline, and says why.

use std::ffi::OsString;
use std::io::{Write, stderr, stdout};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use bstr::ByteSlice;
use clap::ArgAction;
use clap::builder::BoolishValueParser;

use super::check::{Meaning, load};
use crate::acl::{MirrorDialect, Peer, Settings, explain};
use crate::catalog::Catalog;
use crate::resp::OwnedRequest;

/// 0 and 1 are verdicts, so a test that expects a denial cannot pass on a broken file.
const NO_VERDICT: u8 = 2;

/// The flags of `respgate explain`.
#[derive(clap::Args)]
pub(super) struct Args {
    /// The policy file
    #[arg(long, env = "RESPGATE_ACL_FILE", value_name = "FILE")]
    acl_file: PathBuf,
    /// The user who sends the request
    #[arg(long, value_name = "NAME")]
    user: OsString,
    /// The client's address; without it, no from= condition matches
    #[arg(long, value_name = "IP")]
    from: Option<IpAddr>,
    /// The selected database
    #[arg(long, value_name = "N", default_value_t = 0)]
    db: u32,
    /// The name of the listener that the client came in on
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
    /// The name that the client has given itself
    #[arg(long, value_name = "NAME")]
    client_name: Option<String>,
    /// The client uses TLS
    #[arg(long)]
    tls: bool,
    /// Whether scripts can run as mirror users; the upstream is taken to be Redis 7.0 or later
    #[arg(
        long,
        env = "RESPGATE_SCRIPT_MIRRORS",
        value_name = "yes|no",
        value_parser = BoolishValueParser::new(),
        hide_possible_values = true,
        action = ArgAction::Set,
        default_value = "yes"
    )]
    script_mirrors: bool,
    #[command(flatten)]
    meaning: Meaning,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    request: Vec<OsString>,
}

pub(super) fn run(args: Args) -> ExitCode {
    let settings = Settings {
        mirrors: args.script_mirrors.then(assumed_dialect),
        ..args.meaning.settings()
    };
    let Some(parsed) = load(&args.acl_file, settings) else {
        return NO_VERDICT.into();
    };
    let peer = Peer {
        ip: args.from.map(|ip| ip.to_canonical()),
        listener: args.listener.unwrap_or_default().into(),
        tls: args.tls,
    };
    let words = args.request.iter().map(|word| word.as_encoded_bytes());
    let request = OwnedRequest::from_args(&Vec::from_iter(words));
    let (user, name) = (
        args.user.as_encoded_bytes(),
        args.client_name.unwrap_or_default(),
    );
    match explain(
        &parsed.policy,
        user,
        &peer,
        name.as_bytes(),
        args.db,
        request.as_request(),
    ) {
        Ok(explanation) => {
            let text = match args.json {
                true => format!("{:#}", serde_json::json!(explanation)),
                false => explanation.to_string(),
            };
            let _ = writeln!(stdout(), "{text}");
            u8::from(!explanation.allowed).into()
        }
        Err(error) => {
            let cause = error.strip_prefix(b"ERR ").unwrap_or(&error);
            let _ = writeln!(stderr(), "error: {}", cause.as_bstr());
            NO_VERDICT.into()
        }
    }
}

/// Offline there is no upstream to ask, so this assumes one with selectors and every command.
fn assumed_dialect() -> Arc<MirrorDialect> {
    let catalog = Catalog::built_in();
    let names = catalog.commands().iter().map(|c| c.name.to_string());
    Arc::new(MirrorDialect {
        version: (7, 0),
        commands: names.collect(),
        hides_nodes: false,
    })
}
