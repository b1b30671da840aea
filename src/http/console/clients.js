// The connections that are open now.

import { get } from "./api.js";
import { cutShort, duration, empty, h, heading, live, table } from "./dom.js";

const TITLES = ["User", "Namespace", "Address", "Name", "#Id", "#Database", "#Age", "#Idle"];

const row = (client) =>
  h(
    "tr",
    h("td", client.user === null ? h("span.quiet", "not logged in") : h("span.name", client.user)),
    h("td", h("code", client.namespace ?? "")),
    h("td", h("code", client.address)),
    h("td", h("code", client.name)),
    [client.id, client.db, duration(client.age_seconds), duration(client.idle_seconds)].map(
      (cell) => h("td.number", cell),
    ),
  );

export const clientsPage = () => [
  heading("Clients", "Connections to this proxy, newest first."),
  live(async () => {
    const { clients, total } = await get("clients");
    if (!total)
      return empty("No client is connected", "Connections appear here as soon as they are made.");
    return [
      table(TITLES, clients.map(row)),
      cutShort(clients.length, total, "CLIENT LIST gives them all."),
    ];
  }),
];
