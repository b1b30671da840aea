// How busy a user or a namespace is: its rates, and a plot of its last minutes.

import { duration, h, number } from "./dom.js";

const COUNTERS = ["allowed", "denied", "shadow_denied"];
/** In pixels: the room for each step, and the most that a bar reaches above and below the axis. */
const [STEP, ABOVE, BELOW] = [4, 20, 12];

const sum = (counts) => counts.reduce((total, count) => total + count, 0);
const compact = new Intl.NumberFormat("en", { notation: "compact" });

/**
 * Turns each reading, a Map of counters, into a Map of rates, against a reading that is at least a
 * second older. What that one lacks has no rates yet.
 */
export function rateMeter() {
  let readings = [];
  return (time, counters) => {
    const base = readings.findLast((reading) => time - reading.time >= 1000);
    readings = readings.filter((reading) => !base || reading.time >= base.time);
    readings.push({ time, counters });
    const rates = new Map();
    for (const [key, now] of counters) {
      const earlier = base?.counters.get(key);
      if (!earlier) continue;
      const rate = (name) => (Math.max(0, now[name] - earlier[name]) * 1000) / (time - base.time);
      rates.set(key, Object.fromEntries(COUNTERS.map((name) => [name, rate(name)])));
    }
    return rates;
  };
}

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/** One path for all the bars. `reach` is the length of the longest, and negative for upwards. */
function bars(kind, counts, most, start, reach) {
  const bar = (count, step) => {
    const length = Math.sign(reach) * Math.ceil((Math.abs(reach) * count) / most);
    return count ? `M${step * STEP} ${start}v${length}h${STEP - 1}V${start}z` : "";
  };
  return svg("path", { class: kind, d: counts.map(bar).join("") });
}

/** Requests go up and denials down, each to its own scale, so that a rare denial shows. */
export function plot({ requests, denied, shadow_denied }, stepSeconds) {
  const refused = denied.map((count, step) => count + shadow_denied[step]);
  const [sent, real, shadowed] = [requests, denied, shadow_denied].map(sum);
  if (sent + real + shadowed === 0) return h("span.quiet", "idle");
  const [width, deepest] = [requests.length * STEP, Math.max(...refused)];
  const label = [
    `Requests: ${number(sent)}, at most ${number(Math.max(...requests))} in ${duration(stepSeconds)}.`,
    `Denied: ${number(real)}.`,
    ...(shadowed ? [`Would be denied: ${number(shadowed)}.`] : []),
  ].join(" ");
  return h(
    "div.plot",
    { role: "img", ariaLabel: label, title: label },
    svg(
      "svg",
      { width, height: ABOVE + 1 + BELOW, "aria-hidden": true },
      svg("rect", { class: "axis", y: ABOVE, width, height: 1 }),
      bars("info", requests, Math.max(...requests), ABOVE, -ABOVE),
      bars("warn", refused, deepest, ABOVE + 1, BELOW),
      bars("bad", denied, deepest, ABOVE + 1, BELOW),
    ),
    h("span.info", compact.format(sent)),
    deepest > 0 && h(real ? "span.bad" : "span.warn", compact.format(real + shadowed)),
  );
}
