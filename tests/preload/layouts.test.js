/** The preload library and the TypeScript agree on every constant and offset that they share. */
import * as fs from "node:fs";
import * as log from "../../dist/cli/porting/call_log.js";
import * as names from "../../dist/shm/protocol/layout.js";
import * as messages from "../../dist/shm/protocol/messages.js";
import { test } from "../support/harness.js";
import { read } from "../support/pages.js";
import { output, ROOT, scratch } from "../support/processes.js";

const HEADERS = ["preload/library/base/protocol.h", "preload/library/base/call_log.h"];
const snake = (name) => name === "errno" ? "error" : name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
const prefixed = (prefix, values) => Object.entries(values).map(([name, value]) => [`${prefix}_${name}`, value]);
const offsets = (type, layout, unit = 1) =>
  Object.entries(layout).map(([name, at]) =>
    name === "bytes" ? [`sizeof(struct ${type})`, at] : [`offsetof(struct ${type}, ${snake(name)})`, at * unit]
  );

/** Pairs of a C expression and its value in TypeScript. */
function expectations() {
  const { BOARD, EXTENTS_AT, EXTENT_SIZE, QUESTION_BYTES, TEXT_BYTES } = messages;
  const { bytes: headerBytes, ...header } = log.HEADER;
  return [
    ...["OP", "FACT", "TRAIT", "RIGHT", "STATUS", "VIA"].flatMap((family) => prefixed(family, messages[family])),
    ...prefixed("BOARD", { ...messages.BOARD_FLAG, SLOTS: BOARD.slots }),
    ...messages.KINDS.map((kind = "none", index) => [`KIND_${kind.toUpperCase()}`, index]),
    ...["PROTOCOL_VERSION", "MESSAGE_SIZE", "EXTENTS_PER_ANSWER", "CALL_IOCTL"].map((name) => [name, messages[name]]),
    ["TEXT_SIZE", TEXT_BYTES],
    ...offsets("question", { ...messages.QUESTION_WORDS, bytes: QUESTION_BYTES - TEXT_BYTES }, 8),
    ...offsets("answer", { ...messages.ANSWER_WORDS, extents: EXTENTS_AT / 8 }, 8),
    ...offsets("extent", { ...messages.EXTENT_WORDS, bytes: EXTENT_SIZE }, 8),
    ...offsets("board", { flags: BOARD.flags, slots: BOARD.firstSlot, bytes: BOARD.bytes }, 4),
    ...offsets("call_log", { ...header, records: headerBytes }),
    ...offsets("record", log.RECORD),
    ...offsets("frame", log.FRAME),
    ...prefixed("PATH", log.PATH_ROLE),
    ["MAX_RECORDS", log.MAX_RECORDS],
    ["MAX_FRAMES", log.MAX_FRAMES],
    [`sizeof(struct call_log) <= ${log.FILE_BYTES}`, 1],
    ...Object.entries({
      ...Object.fromEntries(Object.entries(names).filter(([name]) => name.endsWith("_VARIABLE"))),
      DEFAULT_ROOT: names.DEFAULT_ROOT,
      ALL_POOLS: names.ALL_POOLS,
      RUN_SOCKET: `/${names.RUN_SOCKET}`,
      RUN_BOARD: `/${names.RUN_BOARD}`,
      CALL_FILE: `/${names.CONTROL}/${names.CALL_FILE}`,
      TYPED_DIRECTORY: `/${names.CONTROL}/${names.TYPED_DIRECTORY}/`,
      SOCKET_PREFIX: messages.socketName(0).replace(/0+$/, ""),
    }).map(([name, text]) => [`strcmp(${name}, "${text}")`, 0]),
    ["GRANT_PREFIX", names.GRANT_PREFIX.charCodeAt(0)],
  ];
}

test("each constant and offset has the same value in C, and C has no further constant", async (t) => {
  const [expected, program] = [expectations(), `${scratch()}/layouts`];
  const includes = ["stddef.h", "stdio.h", "string.h", ...HEADERS].map((name) => `#include <${name}>\n`);
  const prints = expected.map(([expression]) => `printf("%ld\\n", (long)(${expression}));\n`);
  fs.writeFileSync(`${program}.c`, `${includes.join("")}int main(void) {\n${prints.join("")}}\n`);
  await output(["cc", "-I", ROOT, `${program}.c`, "-o", program]);
  const values = (await output([program])).split("\n");
  t.same(expected.map(([expression], index) => [expression, Number(values[index])]), expected);
  const inC = HEADERS.map(read).join().match(/\b(OP|FACT|TRAIT|RIGHT|STATUS|VIA|BOARD|KIND|PATH)_\w+/g);
  t.same(inC.filter((name) => !expected.some(([expression]) => expression === name)), []);
});
