// Calls to the JSON API. The session's token lives as long as the tab.

const TOKEN = "respgate-token";

export const hasSession = () => sessionStorage.getItem(TOKEN) !== null;

/** Resolves to the response's JSON, or throws an Error that has the `status`. */
export async function call(method, path, body) {
  const token = sessionStorage.getItem(TOKEN);
  const headers = { "content-type": "application/json" };
  if (token) headers.authorization = `Bearer ${token}`;
  let response;
  try {
    response = await fetch(`api/${path}`, { method, headers, body: body && JSON.stringify(body) });
  } catch {
    throw new Error("respgate cannot be reached.");
  }
  const answer = await response.json().catch(() => ({}));
  if (response.ok) return answer;
  const message = answer.error ?? `The server answered with status ${response.status}.`;
  if (response.status === 401 && token) forget(message);
  throw Object.assign(new Error(message), { status: response.status });
}

export const get = (path) => call("GET", path);

export async function logIn(user, password) {
  const { token } = await call("POST", "login", { user, password });
  sessionStorage.setItem(TOKEN, token);
}

export async function logOut() {
  await call("POST", "logout").catch(() => {});
  forget("");
}

function forget(reason) {
  sessionStorage.removeItem(TOKEN);
  dispatchEvent(new CustomEvent("loggedout", { detail: reason }));
}
