//! Reads arguments the way the command itself does, where key specs say too little or mislead.

use super::key_spec::{Begin, Extent, KeySpec};
use super::{Access, ChannelKind, ChannelUse, Command, Malformed, Touch};
use crate::resp::{Request, parse_integer};

type Visit<'a> = &'a mut dyn FnMut(usize, Touch);

/// How to find what the arguments of a command stand for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ArgumentLayout {
    /// The key specs tell all.
    Specs,
    /// The common case, spared the walk through the specs: the first argument is the only key.
    SoleKey(Access),
    Set,
    Bitfield,
    Sort,
    /// Options start at this index.
    Georadius(usize),
    Xread,
    Migrate,
    /// Nothing says where the keys are.
    Opaque(Access),
    Copy,
    Move,
    /// The conditions of `EXEC`.
    Conditions,
    /// Every argument is a database.
    Databases,
    Publish,
    Subscribe(ChannelKind),
    /// A consumer group stands at this index.
    Group(usize),
}

impl ArgumentLayout {
    pub fn for_command(name: &str, key_specs: &[KeySpec]) -> Self {
        let sole_key = match key_specs {
            [spec] if spec.begin == Begin::Index(1) && spec.extent == Extent::Fixed(0) => {
                Some(spec)
            }
            _ => None,
        };
        match name {
            "set" if sole_key.is_some() => Self::Set,
            "bitfield" if sole_key.is_some() => Self::Bitfield,
            "sort" | "sort_ro" => Self::Sort,
            "georadius" => Self::Georadius(6),
            "georadiusbymember" => Self::Georadius(5),
            "xread" | "xreadgroup" => Self::Xread,
            "migrate" => Self::Migrate,
            "copy" => Self::Copy,
            "select" | "swapdb" => Self::Databases,
            "move" => Self::Move,
            "exec" => Self::Conditions,
            "publish" | "spublish" => Self::Publish,
            "subscribe" => Self::Subscribe(ChannelKind::Plain),
            "ssubscribe" => Self::Subscribe(ChannelKind::Shard),
            "psubscribe" => Self::Subscribe(ChannelKind::Pattern),
            "xack" | "xackdel" | "xnack" | "xautoclaim" | "xclaim" | "xpending" => Self::Group(2),
            "xgroup|help" => Self::Specs,
            _ if name == "xinfo|consumers" || name.starts_with("xgroup|") => Self::Group(3),
            _ => sole_key.map_or(Self::Specs, |spec| Self::SoleKey(spec.access)),
        }
    }

    pub fn replaces_key_specs(self) -> bool {
        matches!(
            self,
            Self::Sort | Self::Georadius(_) | Self::Xread | Self::Migrate | Self::Opaque(_)
        )
    }

    /// Whether `read` fails on an option that it does not know, so that no new one can hide a key.
    pub fn knows_every_option(self) -> bool {
        matches!(self, Self::Copy | Self::Move | Self::Conditions) || self.replaces_key_specs()
    }

    #[inline]
    pub fn has_sole_key(self) -> bool {
        matches!(self, Self::SoleKey(_) | Self::Set | Self::Bitfield)
    }

    /// The access to the first argument, if the request touches nothing else.
    #[inline]
    pub fn sole_key_access(self, request: Request<'_>) -> Option<Access> {
        match self {
            Self::SoleKey(access) if request.count() > 1 => Some(access),
            Self::Set if (3..request.count()).any(|index| request.is(index, "get")) => {
                Some(Access::READ | Access::UPDATE)
            }
            Self::Set => Some(Access::UPDATE),
            Self::Bitfield => Some(bitfield_access(request)),
            _ => None,
        }
    }

    pub fn read(self, request: Request<'_>, visit: Visit<'_>) -> Result<(), Malformed> {
        let count = request.count();
        match self {
            Self::Specs | Self::SoleKey(_) | Self::Set | Self::Bitfield => {}
            Self::Sort => sort(request, visit)?,
            Self::Georadius(first) => georadius(request, first, visit)?,
            Self::Xread => xread(request, visit)?,
            Self::Migrate => migrate(request, visit)?,
            Self::Opaque(access) => visit(0, Touch::AnyKey(access)),
            Self::Copy => {
                for option in options(request, 3, &[("replace", 0), ("db", 1)]) {
                    if let ("db", value) = option? {
                        database(request, value, visit);
                    }
                }
            }
            Self::Move => {
                database(request, 2, visit);
                for option in options(request, 3, &[("replace", 0)]) {
                    option.or(Err(Malformed::NEWER))?;
                }
            }
            Self::Conditions => {
                for condition in options(request, 1, CONDITIONS) {
                    let (_, key) = condition.or(Err(Malformed::NEWER))?;
                    visit(key, Touch::Key(Access::READ));
                }
            }
            Self::Databases => (1..count).for_each(|at| database(request, at, visit)),
            Self::Publish => visit(1, Touch::Channel(ChannelUse::Publish)),
            Self::Subscribe(kind) => {
                (1..count).for_each(|at| visit(at, Touch::Channel(ChannelUse::Subscribe(kind))));
            }
            Self::Group(index) => visit(index, Touch::ConsumerGroup),
        }
        Ok(())
    }
}

/// Walks the options from `first` on, each a keyword and a number of values. Yields the keyword
/// and the index behind it.
fn options(
    request: Request<'_>,
    first: usize,
    known: &'static [(&'static str, usize)],
) -> impl Iterator<Item = Result<(&'static str, usize), Malformed>> {
    let mut next = first;
    std::iter::from_fn(move || {
        let (at, count) = (next, request.count());
        if at >= count {
            return None;
        }
        let fits = |(word, values): &&(&str, usize)| request.is(at, word) && at + values < count;
        let found = known.iter().find(fits);
        next = found.map_or(count, |(_, values)| at + 1 + values);
        Some(
            found
                .map(|(word, _)| (*word, at + 1))
                .ok_or(Malformed::SYNTAX),
        )
    })
}

/// Every server refuses a negative number, and what is none. Some wrap one that is beyond 32 bits.
fn database(request: Request<'_>, index: usize, visit: Visit<'_>) {
    match parse_integer(request.arg(index)).map(i32::try_from) {
        Some(Ok(number @ 0..)) => visit(index, Touch::Database(Some(number.unsigned_abs()))),
        Some(Err(_)) => visit(index, Touch::Database(None)),
        Some(Ok(_)) | None => {}
    }
}

fn bitfield_access(request: Request<'_>) -> Access {
    if options(request, 2, &[("get", 2), ("overflow", 1)]).all(|option| option.is_ok()) {
        Access::READ
    } else {
        Access::READ | Access::UPDATE
    }
}

const CONDITIONS: &[(&str, usize)] = &[("ifeq", 2), ("ifne", 2), ("nx", 1), ("xx", 1)];

pub(super) const SORT_OPTIONS: &[(&str, usize)] = &[
    ("asc", 0),
    ("desc", 0),
    ("alpha", 0),
    ("limit", 2),
    ("store", 1),
    ("by", 1),
    ("get", 1),
];

fn sort(request: Request<'_>, visit: Visit<'_>) -> Result<(), Malformed> {
    visit(1, Touch::Key(Access::READ));
    let mut store = None;
    for option in options(request, 2, SORT_OPTIONS) {
        match option? {
            ("store", key) => store = Some(key),
            ("by", pattern) if !request.arg(pattern).contains(&b'*') => {}
            ("by" | "get", pattern) => visit(pattern, Touch::AnyKey(Access::READ)),
            _ => {}
        }
    }
    if let Some(key) = store {
        visit(key, Touch::Key(Access::UPDATE));
    }
    Ok(())
}

pub(super) const GEORADIUS_OPTIONS: &[(&str, usize)] = &[
    ("withdist", 0),
    ("withhash", 0),
    ("withcoord", 0),
    ("any", 0),
    ("asc", 0),
    ("desc", 0),
    ("count", 1),
    ("store", 1),
    ("storedist", 1),
];

fn georadius(request: Request<'_>, first: usize, visit: Visit<'_>) -> Result<(), Malformed> {
    visit(1, Touch::Key(Access::READ));
    let mut store = None;
    for option in options(request, first, GEORADIUS_OPTIONS) {
        if let ("store" | "storedist", key) = option? {
            store = Some(key);
        }
    }
    if let Some(key) = store {
        visit(key, Touch::Key(Access::UPDATE));
    }
    Ok(())
}

pub(super) const XREAD_OPTIONS: &[(&str, usize)] = &[
    ("block", 1),
    ("count", 1),
    ("maxcount", 1),
    ("maxsize", 1),
    ("claim", 1),
    ("group", 2),
    ("noack", 0),
    ("streams", 0),
];

fn xread(request: Request<'_>, visit: Visit<'_>) -> Result<(), Malformed> {
    for option in options(request, 1, XREAD_OPTIONS) {
        match option? {
            ("group", name) => visit(name, Touch::ConsumerGroup),
            ("streams", first) => {
                let rest = request.count() - first;
                if !rest.is_multiple_of(2) {
                    return Err(Malformed(
                        "ERR Unbalanced list of streams: for each stream key an ID must be specified.",
                    ));
                }
                (first..first + rest / 2).for_each(|key| visit(key, Touch::Key(Access::READ)));
                return Ok(());
            }
            _ => {}
        }
    }
    Err(Malformed::SYNTAX)
}

fn migrate(request: Request<'_>, visit: Visit<'_>) -> Result<(), Malformed> {
    const OPTIONS: &[(&str, usize)] = &[
        ("copy", 0),
        ("replace", 0),
        ("auth", 1),
        ("auth2", 2),
        ("keys", 0),
    ];
    let mut keys = 3..4;
    for option in options(request, 6, OPTIONS) {
        if let ("keys", first) = option? {
            if !request.arg(3).is_empty() {
                return Err(Malformed(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
            keys = first..request.count();
            break;
        }
    }
    keys.for_each(|key| visit(key, Touch::Key(Access::READ | Access::DELETE)));
    Ok(())
}

impl Command {
    /// Whether this request can wait for something to happen.
    pub fn may_block(&self, request: Request<'_>) -> bool {
        if self.layout != ArgumentLayout::Xread {
            return self.flags.contains(super::Flags::BLOCKING);
        }
        // An option that is not known here may have a BLOCK behind it.
        options(request, 1, XREAD_OPTIONS)
            .take_while(|option| !matches!(option, Ok(("streams", _))))
            .any(|option| matches!(option, Ok(("block", _)) | Err(_)))
    }
}
