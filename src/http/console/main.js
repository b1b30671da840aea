// Logging in, and choosing the page.

import { get, hasSession, logIn, logOut } from "./api.js";
import { clientsPage } from "./clients.js";
import { denialsPage } from "./denials.js";
import { empty, field, fill, h, notice } from "./dom.js";
import { explainPage } from "./explain.js";
import { forgetDraft, policyPage } from "./policy.js";
import { usersPage } from "./users.js";

const PAGES = [
  { id: "users", title: "Users", right: "users", needs: "ACL LIST", show: usersPage },
  { id: "clients", title: "Clients", right: "clients", needs: "CLIENT LIST", show: clientsPage },
  { id: "denials", title: "Denials", right: "denials", needs: "ACL LOG", show: denialsPage },
  { id: "try", title: "Try a request", right: "explain", needs: "ACL EXPLAIN", show: explainPage },
  {
    id: "policy",
    title: "Policy",
    right: "read_policy",
    needs: "ACL LIST, ACL GETROLE and ACL RULES",
    show: policyPage,
  },
];

const [pages, account, main] = ["pages", "account", "page"].map((id) =>
  document.getElementById(id),
);
let visits = 0;
let lastUser;

async function route() {
  const visit = ++visits;
  if (!hasSession()) return showLogin("");
  let content;
  try {
    content = await openPage(await get("session"));
  } catch (error) {
    content = [notice("bad", error.message), h("button", { onclick: route }, "Try again")];
  }
  if (visit === visits) fill(main, content);
}

function openPage(session) {
  if (session.user !== lastUser) forgetDraft();
  lastUser = session.user;
  const allowed = (page) => session.may[page.right];
  const page =
    PAGES.find(({ id }) => location.hash === `#${id}`) ?? PAGES.find(allowed) ?? PAGES[0];
  const link = ({ id, title }) =>
    h("a", { href: `#${id}`, ariaCurrent: id === page.id ? "page" : null }, title);
  fill(pages, PAGES.map(link));
  fill(account, h("span.name", session.user), h("button.link", { onclick: logOut }, "Log out"));
  document.title = `${page.title} · respgate`;
  if (allowed(page)) return page.show(session);
  return empty("You may not see this page", `It is for users who may run ${page.needs}.`);
}

function showLogin(reason) {
  visits++;
  const user = h("input", {
    name: "user",
    autocomplete: "username",
    placeholder: "default",
    spellcheck: false,
  });
  const password = h("input", {
    name: "password",
    type: "password",
    autocomplete: "current-password",
  });
  const problem = h("div", reason && notice("warn", reason));
  const button = h("button.primary", "Log in");
  async function onsubmit(event) {
    event.preventDefault();
    button.disabled = true;
    try {
      await logIn(user.value || "default", password.value);
      await route();
    } catch (error) {
      fill(problem, notice("bad", error.message));
      password.select();
    }
    button.disabled = false;
  }
  fill(pages);
  fill(account);
  fill(
    main,
    h(
      "form.card.login",
      { onsubmit },
      h("h1", "Log in"),
      h("p.quiet", "Use an ACL user. You can do here what its ACL commands allow."),
      problem,
      field("User", user),
      field("Password or token", password),
      button,
    ),
  );
  document.title = "Log in · respgate";
  user.focus();
}

addEventListener("hashchange", route);
addEventListener("loggedout", (event) => showLogin(event.detail));
route();
