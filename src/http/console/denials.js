// ACL LOG, with each entry one click from its explanation.

import { get } from "./api.js";
import { badge, duration, empty, h, heading, live, notice, number, table } from "./dom.js";
import { verdict } from "./explain.js";

const TITLES = ["When", "User", "Command", "Refused", "From", "#Times", ""];

const refused = ({ refused: kind, refused_name: name }) =>
  name === null ? kind : [h("span.quiet", `${kind} `), h("code", name)];

export function denialsPage({ may }) {
  let opened;

  async function toggle(denial) {
    opened =
      opened?.id === denial.id ? undefined : { id: denial.id, content: await explanation(denial) };
    listing.refresh();
  }

  async function explanation(denial) {
    if (!may.explain) return h("p.quiet", "Explanations are for users who may run ACL EXPLAIN.");
    try {
      const { rule, request, now, problem } = await get(`denials/${denial.id}`);
      if (denial.reason === "auth") return h("p", h("span.quiet", "The login failed: "), rule);
      const decided = rule && h("p", h("span.quiet", "Decided by "), h("code", rule));
      if (!request)
        return [
          decided,
          h("p.quiet", "The request itself was not kept, so it cannot be tried again."),
        ];
      return [
        h(
          "p",
          h("code", request.join(" ")),
          request.includes("?") && h("span.quiet", " (values are not kept)"),
        ),
        now?.allowed && !denial.shadow && [decided, h("p.quiet", "The policy in force now says:")],
        now ? verdict(now) : [decided, notice("warn", problem)],
      ];
    } catch (error) {
      return notice("bad", error.message);
    }
  }

  function rows(denial) {
    const open = opened?.id === denial.id;
    return [
      h(
        open ? "tr.opens.open" : "tr.opens",
        { onclick: () => getSelection().isCollapsed && toggle(denial) },
        h("td.quiet.short", `${duration(denial.age_seconds)} ago`),
        h("td", h("span.name", denial.user), denial.shadow && badge("shadow", "warn")),
        h("td", h("code", denial.command), denial.context !== "toplevel" && badge(denial.context)),
        h("td.wide", refused(denial)),
        h("td.short", h("code", denial.address)),
        h("td.number", number(denial.count)),
        h("td.number", h("button.link", { ariaExpanded: String(open) }, open ? "Close" : "Why?")),
      ),
      open && h("tr.detail", h("td", { colSpan: TITLES.length }, opened.content)),
    ];
  }

  const listing = live(async () => {
    const { denials } = await get("denials");
    if (denials.length) return table(TITLES, denials.map(rows));
    return empty(
      "Nothing has been denied",
      "Refused requests and failed logins appear here, and so does what shadow users would have been refused.",
    );
  });
  return [
    heading("Denials", "What this proxy has refused lately. Those marked shadow ran all the same."),
    listing,
  ];
}
