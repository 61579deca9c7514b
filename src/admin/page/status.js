// Asks the API for the state of the server and shows it. Text from the server only ever becomes text nodes.

/**
 * @typedef {{shard: number, actors: number, backlog: number, queue_delay_seconds: number, cpu_seconds: number}} Shard
 * @typedef {{domain: string, version: string, time: string, uptime_seconds: number, store_down: boolean,
 *   drain?: {draining: boolean}, users: number, groups: number, calls: number, regroups: number, emergencies: number,
 *   shards: Shard[], cluster: ?{node: ?string, is_member: boolean, nodes: Member[]}}} Status
 * @typedef {{name: string, version: string, sip: string[], draining: boolean, partitions: number, leaving: number}} Member
 * @typedef {{id: string, kind: string, priority: string, caller: ?string, began: string, talker: ?string,
 *   part_of: ?string, participant_count: number}} Call
 * @typedef {{id: string, kind: string, controller: ?string, groups: string[], user_count: number}} Regroup
 * @typedef {{id: string, priority: string, by: ?string, alerts: string[], has_call: boolean}} Emergency
 * @typedef {{domain: string, addresses: {address: string, state: string}[]}} Partner
 * @typedef {string | number | Node} Content
 */

const PERIOD = 1000;
const TIMEOUT = 10_000;
const MAX_ROWS = 100;
const MAX_NAMES = 8;

/** @type {Status | undefined} */
let previous;
/** @type {number | undefined} */
let timer;

class Unauthorised extends Error {}

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} tag @param {Content[]} contents */
function element(tag, contents, className = "") {
  const made = document.createElement(tag);
  made.append(...contents.map((content) => (typeof content === "number" ? content.toLocaleString() : content)));
  made.className = className;
  return made;
}

/** @param {string} text @param {boolean} isBad */
const flagged = (text, isBad) => element("span", [text], isBad ? "bad" : "");

/** @param {number} seconds */
function duration(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const clock = new Date(whole * 1000).toISOString().slice(11, 19);
  return whole < 86_400 ? clock : `${Math.floor(whole / 86_400)} d ${clock}`;
}

/**
 * @template T
 * @param {string} title
 * @param {T[]} items
 * @param {number} total More than the items if they are only the first page.
 * @param {Record<string, (item: T) => Content>} columns
 */
function showTable(title, items, total, columns) {
  const headings = element("tr", Object.keys(columns).map((name) => element("th", [name])));
  const rows = items.map((item) => element("tr", Object.values(columns).map((cell) => element("td", [cell(item)]))));
  const parts = [element("h2", [title]), rows.length ? element("table", [headings, ...rows]) : element("p", ["None"])];
  if (rows.length === MAX_ROWS && total > MAX_ROWS) {
    parts.push(element("p", ["The first ", MAX_ROWS, " of ", total]));
  }
  // To replace a table that has not changed would take away what the reader has selected in it.
  const section = byId(title.toLowerCase());
  if (parts.length !== section.children.length || parts.some((part, at) => !part.isEqualNode(section.children[at]))) {
    section.replaceChildren(...parts);
  }
}

/** The share of a core that a shard has used since the last look. @param {Shard} shard @param {Status} status */
function load(shard, status) {
  const before = previous && previous.uptime_seconds < status.uptime_seconds ? previous : undefined;
  const used = shard.cpu_seconds - (before?.shards[shard.shard]?.cpu_seconds ?? 0);
  const share = Math.min(1, Math.max(0, used / (status.uptime_seconds - (before?.uptime_seconds ?? 0)) || 0));
  const meter = Object.assign(document.createElement("meter"), { value: share, high: 0.8, optimum: 0 });
  return element("span", [meter, `${Math.round(100 * share)}%`]);
}

/** @param {Status} status @param {Emergency[]} emergencies @param {Call[]} calls @param {Regroup[]} regroups */
function showTraffic(status, emergencies, calls, regroups) {
  /** Our own domain goes without saying. @param {?string} id */
  const name = (id) =>
    (id?.endsWith(`@${status.domain}`) ? id.slice(0, -status.domain.length - 1) : (id ?? "")).replace(/^sip:/, "");
  /** @param {string[]} ids */
  const names = (ids) =>
    ids.slice(0, MAX_NAMES).map(name).join(", ") + (ids.length > MAX_NAMES ? ` and ${ids.length - MAX_NAMES} more` : "");
  showTable("Emergencies", emergencies, status.emergencies, {
    Group: (it) => name(it.id),
    State: (it) => flagged(it.priority === "normal" ? "alert" : it.priority, true),
    "Raised by": (it) => name(it.by),
    Alerts: (it) => names(it.alerts),
    Call: (it) => (it.has_call ? "yes" : "no"),
  });
  showTable("Calls", calls, status.calls, {
    Group: (it) => name(it.id) + (it.part_of ? ` in ${name(it.part_of)}` : ""),
    Kind: (it) => it.kind,
    Priority: (it) => flagged(it.priority, it.priority !== "normal"),
    Caller: (it) => name(it.caller),
    Talker: (it) => element("span", [name(it.talker)], "good"),
    Participants: (it) => it.participant_count,
    Duration: (it) => duration((Date.parse(status.time) - Date.parse(it.began)) / 1000),
  });
  showTable("Regroups", regroups, status.regroups, {
    Regroup: (it) => name(it.id),
    Kind: (it) => it.kind,
    Groups: (it) => names(it.groups),
    Users: (it) => it.user_count,
    Controller: (it) => it.controller ?? "",
  });
}

/** @param {Status} status @param {Partner[]} partners */
function showServer(status, partners) {
  document.title = `mcpttd ${status.domain}`;
  byId("domain").textContent = status.domain;
  const counts = `${status.users.toLocaleString()} users · ${status.groups.toLocaleString()} groups`;
  byId("summary").textContent = `${counts} · up ${duration(status.uptime_seconds)} · version ${status.version}`;
  const problems = [
    status.store_down && "The store takes no changes.",
    status.cluster?.is_member === false && "The other nodes have taken over from this one.",
    status.drain?.draining && "The server is draining.",
  ];
  byId("problem").textContent = problems.filter(Boolean).join(" ");
  byId("nodes").hidden = !status.cluster;
  showTable("Nodes", status.cluster?.nodes ?? [], 0, {
    Node: (it) => it.name + (it.name === status.cluster?.node ? " (this one)" : ""),
    State: (it) => flagged(it.draining ? "draining" : "serving", it.draining),
    Partitions: (it) => it.partitions,
    Leaving: (it) => it.leaving,
    SIP: (it) => it.sip.join(", "),
    Version: (it) => it.version,
  });
  showTable("Shards", status.shards, 0, {
    Shard: (it) => it.shard,
    CPU: (it) => load(it, status),
    Actors: (it) => it.actors,
    Backlog: (it) => it.backlog,
    Delay: (it) => `${(1000 * it.queue_delay_seconds).toFixed(1)} ms`,
  });
  const addresses = partners.flatMap(({ domain, addresses }) => addresses.map((address) => ({ domain, ...address })));
  showTable("Partners", addresses, 0, {
    Domain: (it) => it.domain,
    Address: (it) => it.address,
    State: (it) => flagged(it.state, it.state === "down"),
  });
  previous = status;
}

/** @param {string} route */
async function ask(route) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem("token") ?? ""}` };
  const response = await fetch(`api/v1/${route}`, { headers, signal: AbortSignal.timeout(TIMEOUT) });
  const body = await response.json();
  if (response.status === 401) throw new Unauthorised();
  if (!response.ok) throw new Error(body.error);
  return body;
}

async function refresh() {
  try {
    /** @type {Status} */
    const status = await ask("status");
    const pages = ["emergencies", "calls", "regroups"].map((route) => `${route}?limit=${MAX_ROWS}`);
    const [emergencies, calls, regroups, partners] = await Promise.all([...pages, "partners"].map(ask));
    showTraffic(status, emergencies.items, calls.items, regroups.items);
    showServer(status, partners.items);
    showPart("tables");
    byId("tables").className = "";
  } catch (error) {
    if (error instanceof Unauthorised) return askForToken();
    const cause = error instanceof Error && error.name === "Error" ? error.message : "the server does not answer";
    byId("problem").textContent = `Not up to date: ${cause}.`;
    byId("tables").className = "stale";
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, PERIOD);
}

/** @param {"login" | "tables"} shown */
function showPart(shown) {
  for (const id of ["login", "tables"]) byId(id).hidden = id !== shown;
}

function askForToken() {
  byId("problem").textContent = sessionStorage.getItem("token") ? "That token is wrong." : "";
  sessionStorage.removeItem("token");
  showPart("login");
  byId("token").focus();
}

/** A header field can hold only ASCII, and a token with anything else is a wrong one. @param {string} token */
function useToken(token) {
  sessionStorage.setItem("token", token.trim().replace(/[^ -~]/g, "?"));
  void refresh();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const input = /** @type {HTMLInputElement} */ (byId("token"));
  useToken(input.value);
  input.value = "";
});
useToken(sessionStorage.getItem("token") ?? "");
