// Building blocks for the pages. Strings only ever become text nodes, never markup.

const REFRESH_MS = 2000;

/** `h("td.number", {title}, "12")`. The properties are optional, and false children are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  if (children[0]?.constructor === Object) Object.assign(element, children.shift());
  return fill(element, children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export const heading = (title, subtitle, ...tools) =>
  h("div.heading", h("div", h("h1", title), h("p.quiet", subtitle)), tools);

export const notice = (tone, ...content) =>
  h(`div.notice.${tone}`, { role: tone === "bad" ? "alert" : "status" }, content);

export const empty = (title, ...advice) =>
  h("div.card.empty", h("strong", title), h("p.quiet", advice));

export const badge = (text, tone = "plain") => h(`span.badge.${tone}`, text);

export const field = (label, input) => h("label.field", h("span", label), input);

/** A column whose title starts with `#` holds numbers. */
export function table(titles, rows) {
  const title = (text) => (text.startsWith("#") ? h("th.number", text.slice(1)) : h("th", text));
  return h(
    "div.card.scrolls",
    h("table", h("thead", h("tr", titles.map(title))), h("tbody", rows)),
  );
}

export const cutShort = (shown, total, advice) =>
  shown < total && h("p.quiet", `Showing ${number(shown)} of ${number(total)}. ${advice}`);

export const number = (value) =>
  value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });

export function duration(seconds) {
  const units = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
    [1, "s"],
  ];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? units.at(-1);
  return `${Math.floor(seconds / size)} ${unit}`;
}

/**
 * An element that shows what `render` gives, anew every few seconds while it is on the page.
 * When that fails, the last content stays below the error.
 */
export function live(render) {
  const [problem, content] = [h("div"), h("div", h("p.quiet", "Loading…"))];
  const element = h("div", problem, content);
  let timer;
  let turns = 0;
  const tick = () => {
    if (!element.isConnected) return;
    const inUse = content.matches(":active") || content.querySelector(":focus-visible");
    if (document.hidden || inUse || !getSelection().isCollapsed)
      timer = setTimeout(tick, REFRESH_MS);
    else element.refresh();
  };
  element.refresh = async () => {
    clearTimeout(timer);
    const turn = ++turns;
    const outcome = await render().then(
      (nodes) => ({ nodes }),
      (error) => ({ error }),
    );
    if (turn !== turns) return;
    fill(problem, outcome.error && notice("bad", outcome.error.message));
    if (outcome.nodes || turn === 1) fill(content, outcome.nodes);
    timer = setTimeout(tick, REFRESH_MS);
  };
  element.refresh();
  return element;
}
