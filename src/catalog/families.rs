//! What is known of commands that the reference lacks: modules', and those of newer servers.

/// What other servers have and the built-in table lacks, apart from modules' dotted names: up to
/// Redis 8.12 and Valkey 9.2.
const FOREIGN_NAMES: &str = "@array @bloom @cms @cuckoo @json @pathhash @search @tdigest \
    @timeseries @topk \
    arcount ardel ardelrange arget argetrange argrep arinfo arinsert arlastitems arlen armget \
    armset arnext arop arring arscan arseek arset \
    phcard phdel phdelprefix phget phgetall phmget phmset phpathexists phprefixes phscan \
    phset \
    saddex sexpire sexpireat sexpiretime spersist spexpire spexpireat spexpiretime spttl sttl \
    backup bitrangeintarray bless blmovem bzmove cluster|migration config|info delex digest \
    himport host: hotkeys increx lmovem post sdiffcard sflush stralgo sunioncard trimslots vrange \
    xcfgset xidmprecord xnack zmove zmovemember";

const VECTOR_SETS: &str =
    "vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim";

/// The modules that come with Redis 8, by how their names begin, with their categories.
const MODULES: [(&str, &str); 8] = [
    ("bf.", "bloom"),
    ("cf.", "cuckoo"),
    ("cms.", "cms"),
    ("ft.", "search"),
    ("json.", "json"),
    ("tdigest.", "tdigest"),
    ("topk.", "topk"),
    ("ts.", "timeseries"),
];

/// Whether some other server has a command or a category of this lower-case name.
pub fn is_foreign_name(name: &[u8]) -> bool {
    FOREIGN_NAMES
        .split(' ')
        .any(|known| known.as_bytes() == name)
}

pub(super) fn is_vector_set(name: &str) -> bool {
    VECTOR_SETS.split(' ').any(|known| known == name)
}

/// The category of a module's command. Not every release reports it, and `-@json` must hold
/// over those too.
pub(super) fn category(name: &str) -> Option<&'static str> {
    let module = MODULES.iter().find(|(start, _)| name.starts_with(start));
    (module.map(|(_, category)| *category)).or(is_vector_set(name).then_some("vectorset"))
}

/// Whether a module's command on keys is known neither to wait nor to keep state in the connection.
pub(super) fn is_stateless(name: &str) -> bool {
    // `VSIM` searches on a thread while its connection waits, and `TS.READ` can wait for a sample.
    category(name).is_some() && !matches!(name, "vsim" | "ts.read")
}
