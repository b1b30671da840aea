// A user's or a role's rights, as the rules that give them.

import { badge, h } from "./dom.js";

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
  "activity",
];

export const flags = (user) =>
  user.flags.filter((flag) => flag in FLAG_TONES).map((flag) => badge(flag, FLAG_TONES[flag]));

export function rights(holder) {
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
