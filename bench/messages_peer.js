/**
 * Both ends of one kind of traffic over one transport. Usage: messages_peer.js MODULE TRANSPORT WORK [NAME].
 * Without NAME it starts its own other end, and prints the seconds that a message, or a round trip, takes.
 */
import { fork } from "node:child_process";
import { once } from "node:events";
import { connect, createServer } from "node:net";

const [modulePath, transport, work, given] = process.argv.slice(2);
const { Channel, Queue } = await import(modulePath);
const name = given ?? `/bench-messages-${process.pid}`;
const isLeader = given === undefined;
const MIB = 2 ** 20;

const size = work === "large" ? MIB : 64;
const isEcho = work === "echo";
const count = { small: 50_000, values: 50_000, large: 200, echo: 3000 }[work] *
  ({ ipc: 1 / 5, socket: 1, "in-place": 100 }[transport] ?? 10);
const message = new Uint8Array(size).fill(1);
const value = { id: 1, name: "resize", width: 1920, ok: true };

/** The transport alone is timed: a receiver reads just the two ends of what it gets, and a sender in place writes those. */
let sum = 0;
const look = (bytes) => void (sum += bytes[0] + bytes[bytes.length - 1]);
const lookAtValue = ({ id }) => void (sum += id);
const touch = (bytes) => void (bytes[0] = bytes[bytes.length - 1] = 1);

/** Each gives `send` and `receive`, which may return promises. */
function overQueues() {
  const queues = [`${name}-out`, `${name}-back`].map((each) =>
    (work === "values" ? Channel : Queue).open(each, { capacity: size === MIB ? 4 * MIB : MIB / 4 })
  );
  const [out, back] = isLeader ? queues : queues.toReversed();
  if (!isLeader) queues.forEach((queue) => queue.unlink());
  const borrow = () => {
    const borrowed = back.borrow();
    look(borrowed.bytes);
    borrowed.release();
  };
  const reserve = () => {
    const room = out.reserve(size);
    touch(room.bytes);
    room.commit();
  };
  const buffer = new Uint8Array(size);
  return {
    "channel": { send: () => out.sendAsync(value), receive: () => back.receiveAsync().then(lookAtValue) },
    "into": { send: () => out.send(message), receive: () => back.receiveInto(buffer) && look(buffer) },
    "blocking": { send: () => out.send(message), receive: () => look(back.receive()) },
    "awaited": { send: () => out.sendAsync(message), receive: () => back.receiveAsync().then(look) },
    "copied-in": { send: () => out.send(message), receive: borrow },
    "in-place": { send: reserve, receive: borrow },
  }[transport];
}

/** Turns events into `receive`. A message that has come already costs no promise. */
function inbox() {
  let [waiting, wake] = [0, undefined];
  return {
    arrived() {
      if (!wake) return void waiting++;
      wake();
      wake = undefined;
    },
    receive: () => waiting > 0 ? void waiting-- : new Promise((resolve) => wake = resolve),
  };
}

/** Lines of JSON. Gives the function that sends one. */
function overLines(socket, arrived) {
  let rest = "";
  socket.setEncoding("utf8").on("data", (chunk) => {
    const lines = (rest + chunk).split("\n");
    rest = lines.pop();
    for (const line of lines) arrived(lookAtValue(JSON.parse(line)));
  });
  return () => socket.write(`${JSON.stringify(value)}\n`) ? undefined : once(socket, "drain");
}

/** The socket is given every advantage: messages have one length, so there is no framing, and none is put together. */
async function overSocket(listening) {
  const socket = isLeader ? (await listening)[0] : connect(`/tmp${name}`);
  const { arrived, receive } = inbox();
  if (work === "values") return { send: overLines(socket, arrived), receive };
  let bytes = 0;
  socket.on("data", (chunk) => {
    look(chunk);
    for (bytes += chunk.length; bytes >= size; bytes -= size) arrived();
  });
  return { send: () => socket.write(message) ? undefined : once(socket, "drain"), receive };
}

function overIpc(channel) {
  const { arrived, receive } = inbox();
  const [sent, use] = work === "values" ? [value, lookAtValue] : [message, look];
  channel.on("message", (got) => arrived(use(got)));
  return { send: () => new Promise((resolve) => channel.send(sent, resolve)), receive };
}

async function repeat(times, first, second) {
  for (let index = 0, pending; index < times; index++) {
    if ((pending = first())) await pending;
    if ((pending = second?.())) await pending;
  }
}

const server = isLeader && transport === "socket" ? createServer().listen(`/tmp${name}`) : undefined;
const early = transport === "socket" || transport === "ipc" ? undefined : overQueues();
const child = isLeader && fork(process.argv[1], [modulePath, transport, work, name], { serialization: "advanced" });
const { send, receive } = early ??
  (transport === "ipc" ? overIpc(child || process) : await overSocket(server && once(server, "connection")));
server?.close();

// The first of two passes waits for the other end to start, and warms the compiler.
let seconds;
for (let pass = 0; pass < 2; pass++) {
  const start = performance.now();
  if (isEcho) await repeat(count, ...isLeader ? [send, receive] : [receive, send]);
  else if (isLeader) await repeat(count, send).then(receive);
  else await repeat(count, receive).then(send);
  seconds = (performance.now() - start) / 1000 / count;
}
if (isLeader) {
  console.log(sum > 0 ? String(seconds) : "nothing arrived");
  child.kill();
  process.exit(0);
}
