// An IMS core and its handsets, with just enough SIP to give the page something to show. Nothing is sent again, since
// a few datagrams on loopback are not lost.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { createSocket } from "node:dgram";
import { EventEmitter, once } from "node:events";

const INFO = "application/vnd.3gpp.mcptt-info+xml";
const FEATURES = [
  "Accept-Contact: *;+g.3gpp.mcptt;require;explicit",
  'Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit',
];

/** @param {string} message @param {string} name */
const field = (message, name) => message.match(new RegExp(`^${name}: [^\r]*`, "m"))?.[0] ?? "";

/** @param {string} name @param {string} type @param {string} value */
const parameter = (name, type, value) =>
  `<${name} type="Normal"><mcptt${type}>${value.replaceAll("&", "&amp;")}</mcptt${type}></${name}>`;

/** @param {string} group @param {string} more */
const info = (group, more) =>
  `<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>${more}${parameter("mcptt-request-uri", "URI", group)}` +
  "</mcptt-Params></mcpttinfo>";

async function open() {
  const socket = createSocket("udp4").bind(0, "127.0.0.1").unref();
  await once(socket, "listening");
  return socket;
}

async function handset(floorParameters = "") {
  const [voice, floor] = await Promise.all([open(), open()]);
  const description =
    "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n" +
    `m=audio ${voice.address().port} RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000\r\n` +
    `m=application ${floor.address().port} udp MCPTT\r\na=fmtp:MCPTT mc_queueing${floorParameters}\r\n`;
  return { voice, description };
}

/** @param {number} port Where the server takes SIP over UDP. */
export async function connect(port) {
  const [socket, answers] = [await open(), new EventEmitter()];
  const address = `127.0.0.1:${socket.address().port}`;
  const [contact, via] = [`Contact: <sip:${address};transport=udp>`, `Via: SIP/2.0/UDP ${address};branch=z9hG4bK`];
  /** @param {string[]} lines */
  const send = (lines, body = "") =>
    socket.send([...lines, `Content-Length: ${Buffer.byteLength(body)}`, "", body].join("\r\n"), port, "127.0.0.1");

  socket.on("message", async (bytes) => {
    const message = bytes.toString();
    if (/^SIP\/2.0 [2-6]/.test(message)) answers.emit(field(message, "Call-ID"), message);
    if (/^(SIP|ACK)/.test(message)) return;
    const copied = ["Via", "From", "To", "Call-ID", "CSeq"].map((name) => field(message, name));
    if (!copied[2].includes(";tag=")) copied[2] += ";tag=handset";
    const lines = ["SIP/2.0 200 OK", ...copied, contact];
    if (!message.startsWith("INVITE")) return send(lines);
    send([...lines, "Content-Type: application/sdp"], (await handset()).description);
  });

  /** @param {string} method @param {string} user @param {string[]} fields @returns {Promise<string>} */
  async function ask(method, user, fields, body = "") {
    const [target, call] = ["sip:participating@a.example", `Call-ID: ${randomUUID()}`];
    const parties = [`From: <${user}>;tag=1`, `To: <${method === "REGISTER" ? user : target}>`, `P-Asserted-Identity: <${user}>`];
    send([`${method} ${target} SIP/2.0`, via + randomUUID(), ...parties, call, `CSeq: 1 ${method}`, contact, ...fields], body);
    const [answer] = await once(answers, call, { signal: AbortSignal.timeout(30_000) });
    assert.match(answer, /^SIP\/2.0 200/);
    return answer;
  }

  return {
    /** @param {string} user */
    register: (user) => ask("REGISTER", user, ["Expires: 3600"]),

    /** @param {string} user @param {string} group */
    alert: (user, group) =>
      ask("MESSAGE", user, [...FEATURES, `Content-Type: ${INFO}`], info(group, parameter("alert-ind", "Boolean", "true"))),

    /** The caller takes the floor, and talks for good. @param {string} user @param {string} group */
    async call(user, group, isEmergency = false) {
      const { voice, description } = await handset(";mc_implicit_request;mc_granted");
      const urgency = ["emergency-ind", "alert-ind"].map((name) => (isEmergency ? parameter(name, "Boolean", "true") : ""));
      const body =
        `--b\r\nContent-Type: application/sdp\r\n\r\n${description}\r\n--b\r\nContent-Type: ${INFO}\r\n\r\n` +
        `${info(group, `<session-type>prearranged</session-type>${urgency.join("")}`)}\r\n--b--\r\n`;
      const fields = [...FEATURES, `Resource-Priority: mcpttp.${isEmergency ? 15 : 0}`, "Supported: timer"];
      const answer = await ask("INVITE", user, [...fields, "Content-Type: multipart/mixed;boundary=b"], body);
      const dialog = ["From", "To", "Call-ID"].map((name) => field(answer, name));
      send([`ACK ${field(answer, "Contact").match(/<(.*?)>/)?.[1]} SIP/2.0`, via + randomUUID(), ...dialog, "CSeq: 1 ACK"]);
      const [relay, packet] = [Number(answer.match(/^m=audio (\d+)/m)?.[1]), Buffer.alloc(40).fill(Buffer.of(0x80, 97), 0, 2)];
      setInterval(() => {
        packet.writeUInt16BE(packet.readUInt16BE(2) + 1, 2);
        voice.send(packet, relay, "127.0.0.1");
      }, 200).unref();
    },
  };
}
