//! Reads one row of a `COMMAND` reply, in the shape of any version from Redis 5 on.

use serde_json::Value as Json;

use super::key_spec::{Begin, Extent, KeySpec};
use super::{Access, Flags, families};

/// What `COMMAND` says of one command.
#[derive(Clone)]
pub(super) struct Row {
    pub name: String,
    pub arity: i32,
    pub flags: Flags,
    pub categories: Vec<String>,
    /// `None` if the row does not say where all the keys are.
    pub key_specs: Option<Vec<KeySpec>>,
    /// Whether it is of 7.0 or later: its subcommands have rows, and its keys have specs.
    pub is_detailed: bool,
}

impl Row {
    pub fn read(row: &Json) -> Option<Self> {
        let name = row[0].as_str()?.to_ascii_lowercase();
        let mut flags: Flags = words(&row[2])
            .filter_map(|word| Flags::from_name(&word.to_ascii_uppercase()))
            .collect();
        // Servers before 7.0 do not mark the commands of modules.
        if name.contains('.') {
            flags |= Flags::MODULE;
        }
        let mut categories: Vec<_> = words(&row[6]).map(|w| w.trim_start_matches('@')).collect();
        if flags.contains(Flags::ADMIN) {
            categories.extend(["admin", "dangerous"]);
        }
        categories.extend(families::category(&name));
        // Redis 8.2 puts them in no category, so `-@write` would let `VADD` through.
        if families::is_vector_set(&name) {
            let is_fast = words(&row[2]).any(|word| word == "fast");
            categories.push(if is_fast { "fast" } else { "slow" });
            categories.push(if flags.contains(Flags::WRITE) {
                "write"
            } else {
                "read"
            });
        }
        let has_keys = row[3] != 0 || flags.contains(Flags::MOVABLEKEYS);
        Some(Self {
            arity: row[1].as_i64()?.try_into().ok()?,
            key_specs: key_specs(&name, row, flags),
            is_detailed: row[8]
                .as_array()
                .is_some_and(|specs| !has_keys || !specs.is_empty()),
            name,
            flags,
            categories: categories
                .into_iter()
                .map(str::to_ascii_lowercase)
                .collect(),
        })
    }
}

pub(super) fn subcommands(row: &Json) -> &[Json] {
    items(&row[9])
}

/// The access to assume where only the command's flags are known.
pub(super) fn assumed_access(flags: Flags) -> Access {
    if flags.contains(Flags::READONLY) {
        Access::READ
    } else {
        Access::all()
    }
}

fn key_specs(name: &str, row: &Json, flags: Flags) -> Option<Vec<KeySpec>> {
    let specs = items(&row[8]);
    let range = |first: i64, last: i64, step: i64| {
        Some(vec![KeySpec {
            access: assumed_access(flags),
            begin: Begin::Index(small(first)?),
            extent: range_extent(if last < 0 { last } else { last - first }, 0)?,
            step: small(step).filter(|step| *step > 0)?,
        }])
    };
    // Some releases of the module declare only the first key.
    if name == "json.mget" {
        return range(1, -2, 1);
    }
    // For a module that declares no specs, the server makes one up that leaves movable keys out.
    let made_up = flags.contains(Flags::MODULE | Flags::MOVABLEKEYS);
    if !specs.is_empty() && !made_up {
        let names_keys = |spec: &&Json| !has_flag(spec, "not_key");
        return specs.iter().filter(names_keys).map(key_spec).collect();
    }
    match row[3].as_i64()? {
        _ if flags.contains(Flags::MOVABLEKEYS) => None,
        0 => Some(Vec::new()),
        first => range(first, row[4].as_i64()?, row[5].as_i64()?),
    }
}

fn key_spec(spec: &Json) -> Option<KeySpec> {
    if has_flag(spec, "incomplete") {
        return None;
    }
    let (begin, find) = (field(spec, "begin_search"), field(spec, "find_keys"));
    let number = |part: &Json, name: &str| field(field(part, "spec"), name).as_i64();
    let index = |part: &Json, name: &str| small(number(part, name)?);
    let kinds = [
        ("access", Access::READ),
        ("insert", Access::INSERT),
        ("update", Access::UPDATE),
        ("delete", Access::DELETE),
    ];
    let held = kinds.iter().filter(|(flag, _)| has_flag(spec, flag));
    Some(KeySpec {
        access: held.map(|(_, access)| *access).collect(),
        begin: match field(begin, "type").as_str()? {
            "index" => Begin::Index(index(begin, "index")?),
            "keyword" => Begin::Keyword(
                field(field(begin, "spec"), "keyword").as_str()?.into(),
                index(begin, "startfrom")?,
            ),
            _ => return None,
        },
        extent: match field(find, "type").as_str()? {
            "range" => range_extent(number(find, "lastkey")?, index(find, "limit")?)?,
            "keynum" => Extent::Counted {
                count_at: index(find, "keynumidx")?,
                first_at: index(find, "firstkey")?,
            },
            _ => return None,
        },
        step: index(find, "keystep").filter(|step| *step > 0)?,
    })
}

fn range_extent(last: i64, limit: usize) -> Option<Extent> {
    match last {
        0.. => small(last).map(Extent::Fixed),
        _ if limit > 1 => Some(Extent::Share(limit)),
        _ => small(-(last + 1)).map(Extent::AllBut),
    }
}

/// Bounds a number from the server, so that sums of such numbers cannot overflow.
fn small(number: i64) -> Option<usize> {
    u16::try_from(number).ok().map(usize::from)
}

fn has_flag(spec: &Json, flag: &str) -> bool {
    words(field(spec, "flags")).any(|word| word == flag)
}

/// A value in a RESP2 map, which lists names and values by turns.
fn field<'a>(map: &'a Json, name: &str) -> &'a Json {
    let pair = items(map).chunks_exact(2).find(|pair| pair[0] == name);
    pair.map_or(&Json::Null, |pair| &pair[1])
}

pub(super) fn items(list: &Json) -> &[Json] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn words(list: &Json) -> impl Iterator<Item = &str> {
    items(list).iter().filter_map(Json::as_str)
}
