// Users by namespace and roles, with their rights, and how busy each user is.

import { plot, rateMeter } from "./activity.js";
import { get } from "./api.js";
import { cutShort, empty, fill, h, heading, live, notice, number, table } from "./dom.js";
import { flags, rights } from "./rights.js";
import { suggestionView } from "./suggestion.js";

const TYPING_PAUSE_MS = 200;
const ORDERS = { name: "By name", requests: "Most requests first", denied: "Most denials first" };
const RATES = [
  ["Allowed/s", "allowed", "plain"],
  ["Denied/s", "denied", "bad"],
  ["Would deny/s", "shadow_denied", "warn"],
];
const ACTIVITY_TITLES = ["Last 5 minutes", "#Clients", ...RATES.map(([title]) => `#${title}`)];
/** No user's name holds a space, so this gives the totals alone. */
const TOTALS = "stats?search=%20";

export function usersPage({ may }) {
  const search = h("input", {
    type: "search",
    placeholder: "User or namespace",
    ariaLabel: "Filter by name",
  });
  const order = h(
    "select",
    { ariaLabel: "Order" },
    Object.entries(ORDERS).map(([value, title]) => h("option", { value }, title)),
  );
  const suggestion = h("div");
  const [rowMeter, totalMeter] = [rateMeter(), rateMeter()];
  /** The one namespace that is shown, "" for the users without one, or undefined for all. */
  let only;
  let typing;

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

  function showOnly(namespace, title) {
    const onclick = () => {
      only = namespace;
      listing.refresh();
    };
    return h("button.link", { onclick }, title);
  }

  function userRow(user, figures) {
    const learns = may.suggest && user.flags.includes("learn");
    return h(
      "tr",
      h("td.subject", h("span.name", user.name), flags(user)),
      h(
        "td.wide",
        rights(user),
        learns && h("button.link", { onclick: () => suggest(user.name) }, "Suggest rules"),
      ),
      figures,
    );
  }

  function groupRow({ name, total, users }, figures) {
    const shown = users.length < total ? `${number(users.length)} of ` : "";
    return h(
      "tr.group",
      h(
        "td.subject",
        { colSpan: 2 },
        name === null ? h("strong", "No namespace") : ["Namespace ", h("span.name", name)],
        h("span.quiet", `${shown}${number(total)} ${total === 1 ? "user" : "users"}`),
        only === undefined && showOnly(name ?? "", "Show only this"),
      ),
      figures,
    );
  }

  function usersTable({ time, step_seconds, namespaces }, filter) {
    // A namespace's figures are the sum of those of its users who pass the filter.
    const groupKey = ({ name, total }) => `${name ?? ""} ${total} ${filter}`;
    const counters = namespaces.flatMap((group) => [
      [groupKey(group), group.activity],
      ...group.users.map((user) => [user.name, user.activity]),
    ]);
    const rates = rowMeter(time, new Map(counters));
    const figures = ({ activity }, key) =>
      activity && activityCells(activity, rates.get(key), step_seconds);
    const isGrouped = only !== undefined || namespaces.some(({ name }) => name !== null);
    const rows = namespaces.map((group) => [
      isGrouped && groupRow(group, figures(group, groupKey(group))),
      group.users.map((user) => userRow(user, figures(user, user.name))),
    ]);
    return h("div.users", table(["User", "Rights", ...(may.stats ? ACTIVITY_TITLES : [])], rows));
  }

  const listing = live(async () => {
    const filter = search.value;
    const query = new URLSearchParams({ search: filter, order: order.value, activity: may.stats });
    if (only !== undefined) query.set("namespace", only);
    const [page, roles, stats] = await Promise.all([
      get(`namespaces?${query}`),
      may.roles && get(`roles?${new URLSearchParams({ search: filter })}`),
      may.stats && get(TOTALS),
    ]);
    const shown = page.namespaces.flatMap((group) => group.users).length;
    return [
      stats && tiles(stats, totalMeter(stats.time, new Map([["", stats.totals]])).get("")),
      only !== undefined && h("p.back", showOnly(undefined, "Show all namespaces")),
      shown
        ? usersTable(page, filter)
        : empty("No user has such a name", "The filter is case-sensitive."),
      cutShort(shown, page.total, "Filter by user or namespace to find the others."),
      roles.total > 0 && [
        h("h2", "Roles"),
        table(["Role", "Rights", "#Users"], roles.roles.map(roleRow)),
        cutShort(roles.roles.length, roles.total, "Filter by name to find the others."),
      ],
    ];
  });
  search.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(listing.refresh, TYPING_PAUSE_MS);
  };
  order.onchange = listing.refresh;
  return [
    heading(
      "Users",
      "Who may do what, and what they are doing now.",
      h("div.buttons", may.stats && order, search),
    ),
    suggestion,
    listing,
  ];
}

function activityCells({ clients, recent }, rates, stepSeconds) {
  const figure = (title, value, tone) =>
    h(`td.number.${value ? tone : "quiet"}`, { title }, value === undefined ? "–" : number(value));
  return [
    h("td.short.recent", plot(recent, stepSeconds)),
    figure("Clients", clients, "plain"),
    RATES.map(([title, counter, tone]) => figure(title, rates?.[counter], tone)),
  ];
}

const roleRow = (role) =>
  h(
    "tr",
    h("td.subject", h("span.name", role.name)),
    h("td.wide", rights(role)),
    h("td.number", number(role.users)),
  );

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
