// The policy editor: checks as you type, shows the difference, and applies it.

import { call, get } from "./api.js";
import { fill, h, heading, notice } from "./dom.js";

const TYPING_PAUSE_MS = 250;

/** Unapplied work outlasts a visit to another page, and a session that ends. */
let draft;

export function forgetDraft() {
  draft = undefined;
}

addEventListener("beforeunload", (event) => draft && event.preventDefault());

export async function policyPage({ may }) {
  let base = draft?.base ?? (await get("policy"));
  const locked =
    base.read_only ??
    (!may.write_policy && "You may read the policy and check a draft, but not apply one.");
  const editor = h("textarea", {
    value: draft?.text ?? base.text,
    spellcheck: false,
    wrap: "off",
    ariaLabel: "Policy",
  });
  const gutter = h("pre.gutter", { ariaHidden: "true" });
  const [outcome, findings] = [h("div"), h("div")];
  const apply = h("button.primary", { onclick: save, disabled: true }, "Apply and save");
  const discard = h("button", { onclick: () => restart() }, "Discard changes");
  let timer;
  let checks = 0;
  let numbered = 0;

  function edited() {
    draft = editor.value === base.text ? undefined : { base, text: editor.value };
    apply.disabled = true;
    discard.disabled = !draft;
    const lines = editor.value.split("\n");
    if (lines.length !== numbered)
      gutter.textContent = lines.map((_, index) => index + 1).join("\n");
    numbered = lines.length;
    gutter.scrollTop = editor.scrollTop;
    checks++;
    clearTimeout(timer);
    timer = setTimeout(check, TYPING_PAUSE_MS);
  }

  async function check() {
    const turn = ++checks;
    try {
      const result = await call("POST", "policy/check", {
        text: editor.value,
        version: base.version,
      });
      if (turn !== checks) return;
      if (result.outdated && !draft) return restart();
      apply.disabled = Boolean(locked) || result.outdated || !result.diff.length;
      fill(findings, describe(result));
    } catch (error) {
      if (turn === checks)
        fill(
          findings,
          notice("bad", error.message),
          h("button", { onclick: check }, "Check again"),
        );
    }
  }

  function describe({ outdated, errors, warnings, diff, locks_you_out }) {
    const keepMine = h("button.link", { onclick: () => restart(editor.value) }, "keep your draft");
    const conflict = [
      "Someone else has changed the policy since you opened it, and the difference below would undo that. ",
      "Discard your changes, or copy theirs in and ",
      keepMine,
      ".",
    ];
    return [
      outdated && notice("warn", conflict),
      locks_you_out &&
        notice("warn", "Once this is applied, you can no longer edit the policy here."),
      errors.map((error) => diagnostic("bad", error)),
      !errors.length &&
        !diff.length &&
        h("p.quiet", "No changes. Edit the text, and the difference appears here."),
      diff.length > 0 &&
        h(
          "div.card.diff",
          diff.map((group) => h("div.hunk", group.map(diffLine))),
        ),
      warnings.map((warning) => diagnostic("warn", warning)),
    ];
  }

  function diagnostic(tone, { line, column, message, hint }) {
    const place = line > 0 && [
      h("button.link", { onclick: () => moveTo(line, column) }, `Line ${line}`),
      " ",
    ];
    return notice(tone, place, message, hint && h("div.quiet", hint));
  }

  function moveTo(line, column) {
    const lines = editor.value.split("\n");
    const start = lines.slice(0, line - 1).reduce((sum, text) => sum + text.length + 1, column - 1);
    editor.focus();
    editor.setSelectionRange(start, start + editor.value.slice(start).match(/^\S*/)[0].length);
    editor.scrollTop = (line / lines.length) * editor.scrollHeight - editor.clientHeight / 2;
  }

  /** Starts again from the policy in force, with its text or with `text`. */
  async function restart(text) {
    try {
      base = await get("policy");
      editor.value = text ?? base.text;
      fill(outcome);
      edited();
    } catch (error) {
      fill(outcome, notice("bad", error.message));
    }
  }

  async function save() {
    apply.disabled = true;
    try {
      await call("PUT", "policy", { text: editor.value, version: base.version });
      forgetDraft();
      await restart();
      fill(outcome, notice("good", `Applied, and saved to ${base.source}.`));
    } catch (error) {
      fill(outcome, notice("bad", `Not applied: ${error.message}`));
      check();
    }
  }

  editor.oninput = () => {
    fill(outcome);
    edited();
  };
  editor.onscroll = () => (gutter.scrollTop = editor.scrollTop);
  edited();
  const subtitle = [
    base.source && [h("code", base.source), " as it is in force. "],
    "Passwords are shown as hashes.",
  ];
  return [
    heading("Policy", subtitle, h("div.buttons", discard, apply)),
    locked && notice("info", locked),
    outcome,
    h("div.card.editor", gutter, editor),
    findings,
  ];
}

const SIGNS = { "+": "added", "-": "removed", " ": "kept" };

const diffLine = ({ sign, line, text }) =>
  h(`div.line.${SIGNS[sign]}`, h("span.quiet", line), h("span", sign), h("span", text));
