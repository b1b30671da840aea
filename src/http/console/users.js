// Users and roles with their rights, and how busy each user is.

import { get } from "./api.js";
import { badge, cutShort, empty, fill, h, heading, live, notice, number, table } from "./dom.js";
import { suggestionView } from "./suggestion.js";

const COUNTERS = ["allowed", "denied", "shadow_denied"];
const FLAG_TONES = { off: "bad", nopass: "warn", shadow: "warn", learn: "info", jwt: "plain" };
/** The fields that have a place of their own. Any other is listed by its name. */
const ORDINARY = [
  "name",
  "flags",
  "namespace",
  "passwords",
  "commands",
  "keys",
  "channels",
  "databases",
  "selectors",
  "users",
];

export function usersPage({ may }) {
  const search = h("input", {
    type: "search",
    placeholder: "Filter by name",
    ariaLabel: "Filter by name",
  });
  const suggestion = h("div");
  const meter = rateMeter();

  async function suggest(user) {
    try {
      const found = await get(`suggestion?${new URLSearchParams({ user })}`);
      const actions = { refresh: () => suggest(user), close: () => fill(suggestion) };
      fill(suggestion, suggestionView(user, found, actions));
    } catch (error) {
      fill(suggestion, notice("warn", error.message));
    }
    suggestion.scrollIntoView({ block: "start" });
  }

  function userRow(user, activity) {
    const { clients = 0, rates = {} } = activity?.users.get(user.name) ?? {};
    const learns = may.suggest && user.flags.includes("learn");
    const figure = (value, tone) => h(`td.number.${value ? tone : "quiet"}`, number(value ?? 0));
    return h(
      "tr",
      h("td.subject", h("span.name", user.name), flags(user)),
      h(
        "td.wide",
        rights(user),
        learns && h("button.link", { onclick: () => suggest(user.name) }, "Suggest rules"),
      ),
      activity && [
        figure(clients, "plain"),
        figure(rates.allowed, "plain"),
        figure(rates.denied, "bad"),
        figure(rates.shadow_denied, "warn"),
      ],
    );
  }

  const listing = live(async () => {
    const query = new URLSearchParams({ search: search.value });
    const [{ users, total }, roles, stats] = await Promise.all([
      get(`users?${query}`),
      may.roles && get(`roles?${query}`),
      may.stats && get(`stats?${query}`),
    ]);
    const activity = stats ? meter({ ...stats, search: query.get("search") }) : undefined;
    const titles = [
      "User",
      "Rights",
      ...(stats ? ["#Clients", "#Allowed/s", "#Denied/s", "#Would deny/s"] : []),
    ];
    return [
      stats && tiles(stats, activity.totals),
      users.length
        ? table(
            titles,
            users.map((user) => userRow(user, activity)),
          )
        : empty("No user has such a name", "The filter is case-sensitive."),
      cutShort(users.length, total, "Filter by name to find the others."),
      roles.total > 0 && [
        h("h2", "Roles"),
        table(["Role", "Rights", "#Users"], roles.roles.map(roleRow)),
        cutShort(roles.roles.length, roles.total, "Filter by name to find the others."),
      ],
    ];
  });
  search.oninput = listing.refresh;
  return [
    heading("Users", "Who may do what, and what they are doing now.", search),
    suggestion,
    listing,
  ];
}

const roleRow = (role) =>
  h(
    "tr",
    h("td.subject", h("span.name", role.name)),
    h("td.wide", rights(role)),
    h("td.number", number(role.users)),
  );

/** Turns each reading of the counters into rates, against one that is at least a second older. */
function rateMeter() {
  let readings = [];
  return (stats) => {
    const base = readings.findLast(({ time }) => stats.time - time >= 1000);
    readings = [...readings.filter(({ time }) => !base || time >= base.time), stats];
    const before = new Map(base?.users.map((user) => [user.name, user]));
    const ratesOf = (now, earlier) => {
      const rates = {};
      for (const counter of base ? COUNTERS : []) {
        const growth = Math.max(0, now[counter] - (earlier?.[counter] ?? 0));
        rates[counter] = (growth * 1000) / (stats.time - base.time);
      }
      return rates;
    };
    // A user that another filter left out of the earlier reading has not started from zero.
    const isAlike = base?.search === stats.search;
    const users = new Map();
    for (const user of stats.users) {
      const earlier = before.get(user.name) ?? (isAlike ? undefined : user);
      users.set(user.name, { clients: user.clients, rates: ratesOf(user, earlier) });
    }
    return { users, totals: base && ratesOf(stats.totals, base.totals) };
  };
}

function tiles(stats, totals) {
  const tile = (label, value, tone = "plain") =>
    h("div.card.tile", h("span.quiet", label), h(`strong.${tone}`, value));
  const rate = (label, counter, tone) =>
    tile(label, totals ? number(totals[counter] ?? 0) : "–", totals?.[counter] ? tone : "plain");
  return h(
    "div.tiles",
    tile("Upstream", stats.ready ? "Ready" : "Not ready", stats.ready ? "good" : "bad"),
    tile("Clients", number(stats.clients)),
    rate("Allowed per second", "allowed", "plain"),
    rate("Denied per second", "denied", "bad"),
    tile("Failed logins", number(stats.failed_logins)),
    stats.store && [
      tile("Policy store", stats.store.up ? "In step" : "Out of step", stats.store.up ? "good" : "bad"),
      tile("Revision", number(stats.store.revision)),
      tile("Digest", stats.store.digest),
      tile("Confirmed", `${(stats.store.confirmed_ms_ago / 1000).toFixed(1)} s ago`),
    ],
  );
}

const flags = (user) => [
  ...(user.namespace ? [badge(`namespace ${user.namespace}`, "info")] : []),
  ...user.flags.filter((flag) => flag in FLAG_TONES).map((flag) => badge(flag, FLAG_TONES[flag])),
];

function rights(holder) {
  const words = (value) =>
    [value]
      .flat()
      .flatMap((item) =>
        typeof item === "object" ? Object.entries(item ?? {}).map((pair) => pair.join("=")) : item,
      );
  const extras = Object.entries(holder)
    .filter(([name]) => !ORDINARY.includes(name))
    .map(([name, value]) =>
      h("span.extra", h("span.quiet", `${name} `), h("code", words(value).join(" "))),
    );
  const own = grants(holder);
  const selectors = (holder.selectors ?? []).map((selector) => `(${grants(selector)})`);
  const lines = [own === "-@all" ? "" : own, ...selectors]
    .filter(Boolean)
    .map((line) => h("div", h("code", line)));
  return lines.length || extras.length ? [lines, h("div", extras)] : h("span.quiet", "None");
}

const grants = ({ keys, channels, databases, commands }) =>
  [keys, channels, databases === "alldbs" ? "" : databases, commands].filter(Boolean).join(" ");
