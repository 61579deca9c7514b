// The status page of a real server, in headless Chromium. The tests are one story, and run in order.
// MCPTTD names the program, CHROMIUM the browser, and SCREENSHOT a file for the README's picture.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";
import { connect } from "./core.js";

const TOKEN = "the-token-of-the-browser-test";
// An ID cannot hold `<`, so this is as close to markup as one comes.
const ODD = "&lt;b&gt;'&amp;";
const CREWS = { fire: ["alice", "bob", "erin"], police: ["carol", "dave"], rescue: ["frank"], medic: ["grace"], [ODD]: ["heidi"] };
/** @param {string} name */
const id = (name) => `sip:${name}@a.example`;

const folder = mkdtempSync(join(tmpdir(), "mcpttd-"));
const directory = Object.entries(CREWS).flatMap(([group, users]) => [
  `[[group]]\nid = "${id(group)}"\nmembers = ${JSON.stringify(users.map(id))}`,
  ...users.map(
    (user) => `[[user]]\nid = "${id(user)}"\nimplicit_affiliations = ["${id(group)}"]
      allow = ["emergency-group-call", "activate-emergency-alert"]`,
  ),
]);
directory.push(`[[group]]\nid = "${id("incident")}"\npreconfigured_only = true`);
writeFileSync(join(folder, "directory.toml"), directory.join("\n"));
writeFileSync(
  join(folder, "mcpttd.toml"),
  `shards = 2
  directory = ["directory.toml"]
  sip = { listen = ["udp:127.0.0.1:0"], trusted = ["127.0.0.1/32"] }
  http = { listen = "127.0.0.1:0", token = "${TOKEN}" }
  media = { port_sets = 8, floor = { end_of_media = "6s", stop_talking = "10m", hang_time = "10m" } }
  partner = [{ domain = "b.example", address = "sip:127.0.0.2:5060" }]`,
);

const program = process.env.MCPTTD ?? "../../target/debug/mcpttd";
const server = spawn(program, ["serve", "--config", join(folder, "mcpttd.toml")], { stdio: ["ignore", "ignore", "pipe"] });
process.on("exit", () => {
  server.kill("SIGKILL");
  rmSync(folder, { recursive: true, force: true });
});

async function listeners() {
  for await (const line of createInterface(server.stderr)) {
    const found = line.match(/udp:[\d.]+:(\d+).*http=([\d.:]+)/);
    if (found) return { sip: Number(found[1]), origin: `http://${found[2]}` };
    console.error(line);
  }
  throw new Error("the server did not start");
}

const { sip, origin } = await listeners();
server.stderr.resume();
const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium",
  args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
});
after(() => browser.close().finally(() => server.kill("SIGKILL")));
const page = await browser.newPage({ viewport: { width: 900, height: 200 }, locale: "en-GB" });
/** @type {string[]} */
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("console", (line) => /Content.Security.Policy/.test(line.text()) && faults.push(line.text()));
page.on("request", (request) => {
  if (request.method() !== "GET" || !request.url().startsWith(origin)) faults.push(request.url());
});

/** @param {string} method @param {string} route @param {object} [body] */
async function api(method, route, body) {
  const options = { method, headers: { Authorization: `Bearer ${TOKEN}` }, body: JSON.stringify(body) };
  const response = await fetch(`${origin}/api/v1/${route}`, options);
  assert.ok(response.ok, await response.text());
}

/** Waits until the rows of a table start with these cells. @param {string} section @param {string[][]} expected */
async function shows(section, expected) {
  const read = () =>
    page
      .locator(`#${section} tr:has(td)`)
      .evaluateAll((rows) => rows.map((row) => [...row.children].map((cell) => cell.textContent)));
  for (let tries = 300; ; tries--) {
    const rows = (await read()).map((row) => row.slice(0, expected[0]?.length));
    if (tries === 0 || JSON.stringify(rows) === JSON.stringify(expected)) return assert.deepEqual(rows, expected);
    await sleep(100);
  }
}

/** @param {string} token */
async function logIn(token) {
  await page.getByLabel("API token").fill(token);
  await page.getByRole("button").click();
}

test("nothing is shown without the right token", async () => {
  await page.goto(origin);
  await logIn("wrong ✓");
  await page.getByText("That token is wrong").waitFor();
  assert.equal(await page.locator("table").count(), 0);
  await logIn(TOKEN);
  await shows("shards", [["0"], ["1"]]);
  await page.reload();
  await shows("partners", [["b.example"]]);
});

const core = await connect(sip);

test("calls, talkers, emergencies and regroups appear as they happen", async () => {
  for (const user of Object.values(CREWS).flat()) await core.register(id(user));
  while (!(await (await fetch(`${origin}/metrics`)).text()).includes("mcptt_affiliations 8")) await sleep(50);
  await core.call(id("alice"), id("fire"), true);
  await core.call(id("carol"), id("police"));
  await api("POST", "regroups", { id: "flood", groups: ["rescue", "medic"] });
  await shows("calls", [
    ["fire", "prearranged", "emergency", "alice", "alice", "3"],
    ["police", "prearranged", "normal", "carol", "carol", "2"],
  ]);
  await shows("emergencies", [["fire", "emergency", "alice", "alice", "yes"]]);
  await shows("regroups", [["flood", "group", "rescue, medic", "2", "a.example"]]);
  if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT, fullPage: true });
  await api("DELETE", "calls/police");
  await shows("calls", [["fire"]]);
});

test("a name full of markup stays text", async () => {
  await core.alert(id("heidi"), id(ODD));
  await shows("emergencies", [[ODD, "alert"], ["fire", "emergency"]]);
  // The page must not rely on the server to keep `<` out.
  const markup = "</td><img src=x onerror=\"throw 1\"><script>throw 2</script>";
  const items = [{ id: markup, kind: markup, groups: [markup], user_count: 1, controller: markup }];
  await page.route("**/regroups?*", (route) => route.fulfill({ json: { items } }));
  await shows("regroups", [[markup, markup, markup, "1", markup]]);
  assert.equal(await page.locator("main img, main script, main b").count(), 0);
});

test("a drain is announced until it is undone", async () => {
  const banner = page.getByRole("alert").filter({ hasText: "The server is draining." });
  await api("PUT", "drain", { deadline: "1h" });
  await banner.waitFor();
  await api("DELETE", "drain");
  await banner.waitFor({ state: "detached" });
});

test("a server that has gone is not shown as if it were well", async () => {
  server.kill("SIGKILL");
  await once(server, "exit");
  await page.getByText("Not up to date: the server does not answer").waitFor();
  assert.equal(await page.locator("main.stale").count(), 1);
});

test("the page has only read, from its own server, and without an error", () => assert.deepEqual(faults, []));
