// The rules that are suggested for a user, and how sure each of them is.

import { badge, duration, h, notice, number, table } from "./dom.js";

const TITLES = ["Rule", "Why", "#Requests", "#Names", "Sample name", "Last new"];

export function suggestionView(user, found, { refresh, close }) {
  const { rules, requests, warnings, notes, details } = found;
  // The proxy's clock, which the browser's need not agree with.
  const now = Date.parse(found["last-new"]) + 1000 * found["seconds-since-new"];
  const since = (time) => duration(Math.max(0, now - Date.parse(time)) / 1000);
  const tile = (label, figure, tone = "plain") =>
    h("div.card.tile", h("span.quiet", label), h(`strong.${tone}`, figure));
  const row = (rule) =>
    h(
      "tr",
      h("td.wide", h("code", rule.rule), rule.warnings.length > 0 && badge("warning", "warn")),
      h("td.quiet", rule.reason),
      [rule.requests, rule.names].map((count) => h("td.number", count ? number(count) : "")),
      h("td", rule.sample && h("code", rule.sample)),
      h(
        "td.short",
        { title: rule["last-new"] ?? "" },
        rule["last-new"] && `${since(rule["last-new"])} ago`,
      ),
    );
  return h(
    "section.suggestion",
    h(
      "div.heading",
      h("h2", `Suggested rules for ${user}`),
      h(
        "div.buttons",
        h("button", { onclick: refresh }, "Refresh"),
        h("button", { onclick: close }, "Close"),
      ),
    ),
    h(
      "div.tiles",
      tile("Learning for", since(found.began)),
      tile("Requests seen", number(requests)),
      tile("Nothing new for", duration(found["seconds-since-new"])),
      tile("Requests since then", number(found["requests-since-new"])),
    ),
    warnings.length > 0 &&
      notice(
        "warn",
        h("strong", "Read these before you enforce it"),
        h(
          "ul",
          warnings.map((warning) => h("li", warning)),
        ),
      ),
    h("pre.card", rules),
    table(TITLES, details.map(row)),
    notes.map((note) => h("p.quiet", note)),
  );
}
