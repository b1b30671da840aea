// Asks what the policy makes of a request, without running it.

import { call, get } from "./api.js";
import { empty, field, fill, h, heading, notice } from "./dom.js";

export function verdict({ allowed, user, touches, because, missing_grants, exemption, notes }) {
  const fixes = [
    missing_grants && h("code", `ACL SETUSER ${user} ${missing_grants}`),
    exemption && ["above that guard rule, add ", h("code", exemption)],
  ];
  const entry = ([title, lines]) =>
    lines.length > 0 && [h("dt", title), lines.map((line) => h("dd", line))];
  const entries = {
    Touches: touches,
    Because: because,
    "To allow it": fixes.filter(Boolean),
    Note: notes,
  };
  return notice(
    allowed ? "good" : "bad",
    h("strong", allowed ? "Allowed" : "Denied"),
    h("dl", Object.entries(entries).map(entry)),
  );
}

export async function explainPage({ user, may }) {
  const known = may.users ? (await get("users")).users : [];
  const input = (name, properties) =>
    h("input", { name, spellcheck: false, autocomplete: "off", ...properties });
  const who = input("user", { required: true, placeholder: user });
  who.setAttribute("list", "users");
  const result = h(
    "div",
    empty("Nothing tried yet", "The request is only checked. It never reaches Redis."),
  );

  async function onsubmit(event) {
    event.preventDefault();
    const question = Object.fromEntries(new FormData(event.target));
    try {
      fill(
        result,
        verdict(
          await call("POST", "explain", {
            ...question,
            db: Number(question.db),
            tls: "tls" in question,
          }),
        ),
      );
    } catch (error) {
      fill(result, notice("warn", error.message));
    }
  }

  return [
    heading("Try a request", "See what a request touches, and which rule decides it."),
    h(
      "form.card.question",
      { onsubmit },
      h(
        "div.main",
        field("As user", who),
        field(
          "Request",
          input("command", {
            required: true,
            placeholder: 'SET cache:greeting "hello there"',
            className: "code",
          }),
        ),
        h("button.primary", "Explain"),
      ),
      h(
        "div.details",
        field("From address", input("from", { placeholder: "not known" })),
        field(
          "Database",
          input("db", { type: "number", min: 0, max: 2 ** 31 - 1, placeholder: "0" }),
        ),
        field("Client name", input("client_name")),
        field("Listener", input("listener")),
        h("label.check", input("tls", { type: "checkbox" }), "Over TLS"),
      ),
      h(
        "datalist",
        { id: "users" },
        known.map(({ name }) => h("option", { value: name })),
      ),
    ),
    result,
  ];
}
