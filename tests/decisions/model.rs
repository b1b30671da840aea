//! A plain, slow reading of docs/policy.md. It shares neither the command table nor the matcher
//! with the product: it backtracks through globs, and each request says itself what it touches.

use fastrand::Rng;
use respgate::internals::acl::{Peer, Settings};
use respgate::internals::resp::OwnedRequest;

use crate::random::pick;
use crate::{load, scaled, seeded};

const NAMES: &str = "a ab a:1 a:2 b:1 u:1 c:1 t*:1 tt:1";
const GLOBS: &str = "* a a* a:* *:1 b:? ${user}:* ${client}:* ${t}:* ${missing}*";

/// A request, its categories, and what it touches: argument, sort, kinds and database. `$` takes
/// a random name. The sort `*` is any key, and the database `*` is all of them.
const REQUESTS: [(&str, &str, &str); 18] = [
    ("get $", "@read", "1~read"),
    ("exists $", "@read", "1~look"),
    ("mget $ $", "@read", "1~read 2~read"),
    ("set $ v", "@write", "1~update"),
    ("lpush $ v", "@write", "1~insert"),
    ("del $", "@write", "1~delete"),
    ("getdel $", "@write", "1~read,delete"),
    ("rename $ $", "@write", "1~read,delete 2~update"),
    ("copy $ $ db 1", "@write", "1~read 2~insert,update=1"),
    (
        "move $ 1",
        "@write",
        "1~read,update,delete 1~read,insert,update=1",
    ),
    ("xack $ $ 1", "@write", "1~update 2%update"),
    ("sort $ get x*", "@write", "1~read 0*read"),
    ("flushdb", "@write", "0- 0*insert,update,delete"),
    ("flushall", "@write", "0-=* 0*insert,update,delete=*"),
    ("publish $ m", "@pubsub", "1&publish"),
    ("subscribe $ $", "@pubsub", "1&subscribe 2&subscribe"),
    ("select 1", "", "0-=1"),
    ("ping", "", "0-"),
];

struct Request {
    words: Vec<String>,
    category: &'static str,
    touches: Vec<Touch>,
    db: String,
}

struct Touch {
    name: String,
    sort: char,
    kinds: Vec<&'static str>,
    db: String,
}

impl Request {
    fn random(random: &mut Rng) -> Self {
        let (form, category, touches) = *random.choice(&REQUESTS).unwrap();
        let db = pick(random, "0 0 1 2");
        let fill = |word| {
            if word == "$" {
                pick(random, NAMES)
            } else {
                word
            }
        };
        let words: Vec<String> = form.split(' ').map(fill).map(String::from).collect();
        let touch = |text: &'static str| {
            let (kinds, named) = text[2..].split_once('=').unwrap_or((&text[2..], db));
            Touch {
                name: words[text[..1].parse::<usize>().unwrap()].clone(),
                sort: text.chars().nth(1).unwrap(),
                kinds: kinds.split(',').collect(),
                db: named.into(),
            }
        };
        let touches = touches.split(' ').map(touch).collect();
        Self {
            words,
            category,
            touches,
            db: db.into(),
        }
    }

    fn is_named_by(&self, word: &str) -> bool {
        ["all", "@all", self.category, &self.words[0]].contains(&word)
    }
}

struct Client {
    name: &'static str,
    ip: &'static str,
    tls: bool,
    tenant: Option<&'static str>,
    has_role: bool,
}

/// The placeholder that a glob starts with, and the rest.
fn placeholder(glob: &str) -> Option<(&str, &str)> {
    glob.strip_prefix("${")?.split_once('}')
}

impl Client {
    fn value(&self, placeholder: &str) -> Option<&str> {
        match placeholder {
            "user" => Some("u"),
            "client" => Some(self.name).filter(|name| !name.is_empty()),
            "t" => self.tenant,
            _ => None,
        }
    }

    fn lacks_value_for(&self, glob: &str) -> bool {
        placeholder(glob).is_some_and(|(key, _)| self.value(key).is_none())
    }

    /// Placeholders are plain text where `fills` is false.
    fn matches(&self, glob: &str, name: &str, fills: bool) -> bool {
        let rest_matches = |glob, name| self.matches(glob, name, fills);
        if let Some((key, glob)) = placeholder(glob).filter(|_| fills) {
            let rest = self.value(key).and_then(|value| name.strip_prefix(value));
            return rest.is_some_and(|name| rest_matches(glob, name));
        }
        match (glob.get(..1), name.get(..1)) {
            (Some("*"), _) => {
                (0..=name.len()).any(|taken| rest_matches(&glob[1..], &name[taken..]))
            }
            (Some(wanted), Some(found)) => {
                (wanted == "?" || wanted == found) && rest_matches(&glob[1..], &name[1..])
            }
            (wanted, found) => wanted == found,
        }
    }

    /// A random WHO, and whether it describes this client.
    fn who(&self, random: &mut Rng, depth: u8, group: Option<bool>) -> (String, bool) {
        let mut part = || self.who(random, depth.saturating_sub(1), group);
        if depth > 0 {
            let ((a, is_a), (b, is_b), (c, is_c)) = (part(), part(), part());
            return match random.u8(..4) {
                0 => (format!("not {a}"), !is_a),
                1 => (format!("({a} or {b} and {c})"), is_a || (is_b && is_c)),
                2 => (format!("(not {a} and {b})"), !is_a && is_b),
                _ => (a, is_a),
            };
        }
        let conditions = [
            ("all", true),
            ("user=u", true),
            ("user={u,v}*", true),
            ("user=/^(x|y)$/", false),
            ("client=c*", self.name == "c"),
            ("attr.t=t*", self.tenant == Some("t*")),
            ("role=r", self.has_role),
            ("listener=main", true),
            ("from=10.0.0.0/24,::1", self.ip == "10.0.0.1"),
            ("tls", self.tls),
            group.map_or(("all", true), |is_member| ("g", is_member)),
        ];
        let (text, holds) = *random.choice(&conditions).unwrap();
        (text.into(), holds)
    }
}

struct Selector {
    commands: Vec<&'static str>,
    /// `R`, `W` or `RW`, and the glob.
    keys: Vec<(&'static str, &'static str)>,
    channel: &'static str,
    databases: Option<&'static str>,
}

impl Selector {
    fn random(random: &mut Rng) -> Self {
        let commands = "+@all +@all +@read +@write -@write +get -del -@pubsub +select";
        let mut keys: Vec<_> = (0..3)
            .map(|_| (pick(random, "RW RW R W"), pick(random, GLOBS)))
            .collect();
        keys.sort_by_key(|(_, glob)| *glob);
        keys.dedup_by_key(|(_, glob)| *glob);
        Self {
            commands: (0..random.u8(..4))
                .map(|_| pick(random, commands))
                .collect(),
            keys,
            channel: pick(random, GLOBS),
            databases: (random.u8(..4) == 0).then(|| pick(random, "0 1 0,1")),
        }
    }

    fn text(&self) -> String {
        let keys = self
            .keys
            .iter()
            .map(|(flags, glob)| format!("%{flags}~{glob} "));
        let databases = self
            .databases
            .map_or("alldbs".into(), |list| format!("db={list}"));
        let (keys, commands) = (String::from_iter(keys), self.commands.join(" "));
        format!("{keys}&{} {commands} {databases}", self.channel)
    }

    fn allows(&self, request: &Request, client: &Client, is_role: bool) -> bool {
        let last = self
            .commands
            .iter()
            .rfind(|rule| request.is_named_by(&rule[1..]));
        let has_db = |db: &str| self.databases.is_none_or(|list| list.contains(db));
        let allows = |touch: &Touch| {
            let covers = |(flags, glob): &(&str, &str)| {
                let has = |kind: &&str| {
                    *kind == "look" || flags.contains(if *kind == "read" { 'R' } else { 'W' })
                };
                touch.kinds.iter().all(has)
                    && match touch.sort {
                        '*' => *glob == "*",
                        _ => client.matches(glob, &touch.name, is_role),
                    }
            };
            match touch.sort {
                '~' | '*' => {
                    has_db(&touch.db) && has_db(&request.db) && self.keys.iter().any(covers)
                }
                '&' => client.matches(self.channel, &touch.name, is_role),
                _ => request.words[0] != "select" || has_db(&touch.db),
            }
        };
        last.is_some_and(|rule| rule.starts_with('+')) && request.touches.iter().all(allows)
    }
}

struct Guard {
    denies: bool,
    applies: bool,
    what: Vec<&'static str>,
    /// The sort, and the glob.
    targets: Vec<(char, &'static str)>,
    databases: Option<&'static str>,
}

impl Guard {
    fn random(random: &mut Rng, applies: bool) -> Self {
        let what =
            "all read insert update delete write publish subscribe get del ping @read @write login";
        let target = |random: &mut Rng| {
            (
                random.choice("~~~&%".chars().collect::<Vec<_>>()).unwrap(),
                pick(random, GLOBS),
            )
        };
        Self {
            denies: random.u8(..5) < 3,
            applies,
            what: (0..random.u8(1..3)).map(|_| pick(random, what)).collect(),
            targets: (0..random.u8(..3)).map(|_| target(random)).collect(),
            databases: (random.u8(..4) == 0).then(|| pick(random, "0 1 1,2")),
        }
    }

    fn text(&self, who: &str) -> String {
        let targets = self
            .targets
            .iter()
            .map(|(sort, glob)| format!(" {sort}{glob}"));
        let mut on = String::from_iter(targets).replace('%', "consumer-group=");
        on.extend(self.databases.map(|list| format!(" db={list}")));
        let (verb, what) = (
            if self.denies { "deny" } else { "allow" },
            self.what.join(","),
        );
        format!(
            "{verb} {who} to {what}{}{on}\n",
            if on.is_empty() { "" } else { " on" }
        )
    }

    fn matches(&self, request: &Request, touch: &Touch, kind: &str, client: &Client) -> bool {
        let kind = if kind == "look" { "read" } else { kind };
        let writes = ["insert", "update", "delete"].contains(&kind);
        let fits = |(sort, glob): &(char, &str)| match touch.sort {
            '*' if self.denies => *sort == '~' && !client.lacks_value_for(glob),
            '*' => *sort == '~' && *glob == "*",
            _ => *sort == touch.sort && client.matches(glob, &touch.name, true),
        };
        let stands_for_kind = touch.sort == '*' && self.denies && !self.targets.is_empty();
        let is_about = |word: &&str| match *word {
            "write" => writes,
            _ if *word == kind || request.is_named_by(word) => true,
            "get" | "@read" => stands_for_kind && kind == "read",
            "del" | "@write" => stands_for_kind && writes,
            _ => false,
        };
        let holds_in = |list: &str| {
            if touch.db == "*" {
                self.denies
            } else {
                list.contains(&touch.db)
            }
        };
        self.applies
            && self.what.iter().any(is_about)
            && (self.targets.is_empty() || self.targets.iter().any(fits))
            && self.databases.is_none_or(holds_in)
    }
}

struct Case {
    text: String,
    client: Client,
    /// Each with whether it is a role's.
    selectors: Vec<(Selector, bool)>,
    guards: Vec<Guard>,
}

impl Case {
    fn random(random: &mut Rng) -> Self {
        let client = Client {
            name: pick(random, "c x "),
            ip: pick(random, "10.0.0.1 10.0.1.1"),
            tls: random.bool(),
            tenant: random.choice([None, Some("b"), Some("t*")]).unwrap(),
            has_role: random.u8(..4) > 0,
        };
        let mut selectors = Vec::from(
            [false, false, true, true].map(|is_role| (Selector::random(random), is_role)),
        );
        let [own, extra, role, role_extra] = [0, 1, 2, 3].map(|index| selectors[index].0.text());
        let mut text = format!("role r {role} ({role_extra})\nuser u on nopass {own} ({extra})");
        text.extend(client.has_role.then_some(" role=r"));
        text.extend(client.tenant.map(|tenant| format!(" attr.t={tenant}")));
        selectors.retain(|(_, is_role)| client.has_role || !is_role);

        let ((first, in_first), (second, in_second)) =
            (client.who(random, 1, None), client.who(random, 1, None));
        text += &format!("\ngroup g = {first} # a comment\n");
        let mut guards = Vec::new();
        for _ in 0..random.u8(..8) {
            let depth = random.u8(..3);
            let (who, applies) = client.who(random, depth, Some(in_first || in_second));
            text += &guards.push_mut(Guard::random(random, applies)).text(&who);
        }
        text += &format!("group g = {second}\n");
        Self {
            text,
            client,
            selectors,
            guards,
        }
    }

    fn allows(&self, request: &Request) -> bool {
        let grants = |(selector, is_role): &(Selector, bool)| {
            selector.allows(request, &self.client, *is_role)
        };
        let is_refused = |touch: &Touch| {
            touch.kinds.iter().any(|kind| {
                let matches = |guard: &&Guard| guard.matches(request, touch, kind, &self.client);
                self.guards
                    .iter()
                    .find(matches)
                    .is_some_and(|guard| guard.denies)
            })
        };
        self.selectors.iter().any(grants) && !request.touches.iter().any(is_refused)
    }
}

/// A valid file with a role, a group and guard rules.
pub fn random_file(random: &mut Rng) -> String {
    Case::random(random).text
}

#[test]
fn the_compiled_decision_is_the_plain_one() {
    let mut random = seeded();
    let mut verdicts = [0; 3];
    for _ in 0..scaled(1000) {
        let case = Case::random(&mut random);
        let (policy, client) = (load(&case.text, Settings::default()), &case.client);
        let peer = Peer {
            ip: client.ip.parse().ok(),
            listener: "main".into(),
            tls: client.tls,
        };
        let user = policy
            .principal(b"u", &peer, client.name.as_bytes())
            .unwrap();
        for _ in 0..40 {
            let request = Request::random(&mut random);
            let (words, db) = (
                OwnedRequest::from_args(&request.words),
                request.db.parse().unwrap(),
            );
            let command = policy.catalog().resolve(words.as_request()).unwrap();
            let denial = user.decide(command, words.as_request(), db).err();
            let (words, name, text) = (&request.words, client.name, &case.text);
            assert_eq!(
                denial.is_none(),
                case.allows(&request),
                "{words:?} in {db} as '{name}': {denial:?}\n{text}"
            );
            verdicts[denial.map_or(0, |denial| 1 + usize::from(denial.rule != "grants"))] += 1;
        }
    }
    println!("allowed, not granted, refused by a guard rule: {verdicts:?}");
    assert!(verdicts.iter().all(|count| *count > 1500), "{verdicts:?}");
}
